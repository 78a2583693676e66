//! Weighs the file as a whole: are these texts really the keys?

use secrecy::SecretString;

use crate::import::heuristics::key_shape::{Oddity, is_wide_alphabet};
use crate::import::rows::Read;
use crate::import::rows::row::{Action, Row};
use crate::import::rows::summary::Report;

const VOUCH: &str = "If the keys are right as they are, give one that works with --expect-key";

/// The rows that may be sent. `expected` is a key that is known to work.
pub fn weigh(read: Read, expected: Option<&SecretString>) -> (Vec<Row>, Report) {
    let Read { mut rows, mut report, suspicion, keyless } = read;
    if rows.is_empty() && keyless > 0 {
        report.doubt(
            "no row has a key, api_key, value or digest: say where the keys are with --from or --map. \
             `aws apigateway get-api-keys` needs --include-values",
        );
    }

    let is_live = |row: &&Row| row.action != Action::Skip;
    let works = |row: &&Row| is_live(row) && row.paused().is_none();
    let witness =
        expected.and_then(|key| rows.iter().filter(works).find(|row| row.secret.is_of(key)));
    match (expected, witness, suspicion) {
        (Some(_), None, _) => report.doubt(
            "no live row has the key of --expect-key, so the file may hold hashes, ids or parts of keys. \
             Say what it is with --from or --map",
        ),
        (None, _, Some(sign)) => report.doubt(format!("{sign}. Choose the column with --map. {VOUCH}")),
        _ => {}
    }

    let keys = rows.iter().filter(is_live).filter_map(|row| row.secret.key());
    if expected.is_none()
        && keys.clone().next().is_some()
        && keys.clone().all(|key| key.len() == 64 && hex::decode(key).is_ok())
    {
        report.note(
            "the keys have the shape of SHA-256 digests: --expect-key shows whether they are keys"
                .to_owned(),
        );
    }
    if !rows.is_empty() && !rows.iter().any(|row| is_live(&row)) {
        report.note("every key in the file reads as disabled or expired".to_owned());
    }
    let is_wide = is_wide_alphabet(keys.take(100));
    let vouched = witness.and_then(|row| row.oddity);
    for row in &mut rows {
        let is_chance = is_wide && matches!(row.oddity, Some(Oddity::Symbols | Oddity::Assignment));
        row.oddity = row.oddity.filter(|&oddity| Some(oddity) != vouched && !is_chance);
    }

    // If a few values do not look like keys, those rows fail. If most do not, the column probably
    // holds something else, and the whole file is in doubt.
    let live = rows.iter().filter(is_live).count();
    let odd: Vec<Row> =
        rows.extract_if(.., |row| row.action != Action::Skip && row.oddity.is_some()).collect();
    for (row, oddity) in odd.iter().filter_map(|row| Some((row, row.oddity?))) {
        let message = format!("{oddity}. {VOUCH}");
        if odd.len() * 2 > live {
            report.doubt(format!("{}: {message}", row.place));
            report.fail_in_doubt(row.place, message);
        } else {
            report.fail(row.place, None, message);
        }
    }
    (rows, report)
}
