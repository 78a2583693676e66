//! Integers written like `1e6` or `12.0`. They are rewritten in the JSON text, because a parser
//! yields them as floats, and a float may already have been rounded.

/// Rewrites each such number in valid JSON as a plain integer. `None` if there is none.
pub fn with_plain_integers(json: &[u8]) -> Option<Vec<u8>> {
    let (mut plain, mut copied) = (Vec::new(), 0);
    let (mut at, mut in_string) = (0, false);
    while let Some(&byte) = json.get(at) {
        let rest = json.get(at..)?;
        let length = match byte {
            b'\\' => 2,
            b'-' | b'0'..=b'9' if !in_string => {
                let length =
                    rest.iter().take_while(|byte| b"+-.eE0123456789".contains(byte)).count();
                if let Some(whole) = whole_number(str::from_utf8(rest.get(..length)?).ok()?) {
                    plain.extend(json.get(copied..at)?);
                    plain.extend(whole.to_string().bytes());
                    copied = at + length;
                }
                length
            }
            _ => 1,
        };
        in_string ^= byte == b'"';
        at += length;
    }
    (copied > 0).then(|| [&plain, json.get(copied..).unwrap_or_default()].concat())
}

/// `None` unless the number has a fraction or an exponent, and is exactly a `u64`.
fn whole_number(number: &str) -> Option<u64> {
    let (digits, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.len() == number.len() {
        return None;
    }
    let digits = format!("{whole}{fraction}");
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Some(0);
    }
    let zeros = (digits.len() - significant.len()) as i64 - fraction.len() as i64;
    let power = u32::try_from(zeros.checked_add(exponent.parse().ok()?)?).ok()?;
    significant.parse::<u64>().ok()?.checked_mul(10_u64.checked_pow(power)?)
}
