//! Checks, over the file as a whole, that the values read as keys really are keys.

use secrecy::SecretString;

use crate::import::heuristics::key_shape::{KeyAnomaly, is_wide_alphabet};
use crate::import::rows::ParsedFile;
use crate::import::rows::row::{Row, RowAction};
use crate::import::rows::summary::ImportSummary;

const EXPECT_KEY_HINT: &str = "If the keys are correct, pass a working one to --expect-key";

/// Returns the rows that may be sent. `expected` is the known working key from `--expect-key`.
pub fn check_plausibility(
    parsed: ParsedFile,
    expected: Option<&SecretString>,
) -> (Vec<Row>, ImportSummary) {
    let ParsedFile { mut rows, mut summary, key_column_warning, rows_without_key } = parsed;
    if rows.is_empty() && rows_without_key > 0 {
        summary.reject_file(
            "no row has a key, api_key, value or digest: specify the key column with --from or --map. \
             `aws apigateway get-api-keys` needs --include-values",
        );
    }

    let is_active = |row: &&Row| row.action != RowAction::Skip;
    let works = |row: &&Row| is_active(row) && row.paused().is_none();
    let known_row =
        expected.and_then(|key| rows.iter().filter(works).find(|row| row.secret.matches(key)));
    match (expected, known_row, key_column_warning) {
        (Some(_), None, _) => summary.reject_file(
            "no active row matches --expect-key, so the file may contain hashes, ids or partial keys. \
             Specify its format with --from or --map",
        ),
        (None, _, Some(warning)) => summary.reject_file(format!("{warning}. Choose the column with --map. {EXPECT_KEY_HINT}")),
        _ => {}
    }

    let keys = rows.iter().filter(is_active).filter_map(|row| row.secret.key());
    if expected.is_none()
        && keys.clone().next().is_some()
        && keys.clone().all(|key| key.len() == 64 && hex::decode(key).is_ok())
    {
        summary.add_note(
            "the keys look like SHA-256 digests: use --expect-key to confirm that they are keys"
                .to_owned(),
        );
    }
    if !rows.is_empty() && !rows.iter().any(|row| is_active(&row)) {
        summary.add_note("every key in the file appears to be disabled or expired".to_owned());
    }
    let is_wide = is_wide_alphabet(keys.take(100));
    let accepted_anomaly = known_row.and_then(|row| row.anomaly);
    for row in &mut rows {
        let is_expected =
            is_wide && matches!(row.anomaly, Some(KeyAnomaly::Symbols | KeyAnomaly::Assignment));
        row.anomaly =
            row.anomaly.filter(|&anomaly| Some(anomaly) != accepted_anomaly && !is_expected);
    }

    // If a few values do not look like keys, only those rows fail. If most do not, the column
    // probably contains something else, so the whole file is rejected.
    let active = rows.iter().filter(is_active).count();
    let anomalous: Vec<Row> =
        rows.extract_if(.., |row| row.action != RowAction::Skip && row.anomaly.is_some()).collect();
    for (row, anomaly) in anomalous.iter().filter_map(|row| Some((row, row.anomaly?))) {
        let message = format!("{anomaly}. {EXPECT_KEY_HINT}");
        if anomalous.len() * 2 > active {
            summary.reject_file(format!("{}: {message}", row.location));
            summary.fail_ambiguous(row.location, message);
        } else {
            summary.fail(row.location, None, message);
        }
    }
    (rows, summary)
}
