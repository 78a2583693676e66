//! Reads JSON numbers exactly. A parser yields `1e6` or `0.1` as a float, which may already have
//! been rounded, so such numbers are rewritten in the JSON text before it is parsed.

use serde_json::Value;

/// The only field of the object that replaces a number which is not a `u64`. It holds the number's
/// text.
const NUMBER_FIELD: &str = "$number";

/// Rewrites each number that is not a plain `u64`: as one if it has that value, and otherwise as an
/// object for [`number_text`]. `None` if there is nothing to rewrite.
pub fn with_exact_numbers(json: &[u8]) -> Option<Vec<u8>> {
    let (mut exact, mut copied) = (Vec::new(), 0);
    let (mut at, mut in_string) = (0, false);
    while let Some(&byte) = json.get(at) {
        let rest = json.get(at..)?;
        let length = match byte {
            b'\\' => 2,
            b'-' | b'0'..=b'9' if !in_string => {
                let length =
                    rest.iter().take_while(|byte| b"+-.eE0123456789".contains(byte)).count();
                if let Some(replacement) = rewrite(str::from_utf8(rest.get(..length)?).ok()?) {
                    exact.extend(json.get(copied..at)?);
                    exact.extend(replacement.bytes());
                    copied = at + length;
                }
                length
            }
            _ => 1,
        };
        in_string ^= byte == b'"';
        at += length;
    }
    (copied > 0).then(|| [&exact, json.get(copied..).unwrap_or_default()].concat())
}

fn rewrite(number: &str) -> Option<String> {
    if number.parse::<u64>().is_ok() {
        return None;
    }
    Some(match to_fixed_point(number, 0).and_then(|whole| u64::try_from(whole).ok()) {
        Some(whole) => whole.to_string(),
        None => format!(r#"{{"{NUMBER_FIELD}":"{number}"}}"#),
    })
}

/// The original text of a number that [`with_exact_numbers`] replaced with an object.
pub fn number_text(value: &Value) -> Option<&str> {
    value.get(NUMBER_FIELD)?.as_str()
}

/// A decimal number, with an optional exponent, times 10 to the power of `places`. `None` unless
/// that is exactly an `i128`.
pub fn to_fixed_point(number: &str, places: u32) -> Option<i128> {
    let (sign, number) = number.strip_prefix('-').map_or((1, number), |rest| (-1, rest));
    let (digits, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, "0"));
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if !(is_digits(whole) && is_digits(fraction)) {
        return None;
    }
    let digits = format!("{whole}{fraction}");
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Some(0);
    }
    let zeros = (digits.len() - significant.len()) as i64 - fraction.len() as i64;
    let power = (zeros + i64::from(places)).checked_add(exponent.parse().ok()?)?;
    let scale = 10_i128.checked_pow(power.try_into().ok()?)?;
    significant.parse::<i128>().ok()?.checked_mul(sign * scale)
}
