//! The names of a counter's attributes, which encode what each one counts.

use std::fmt;

use crate::domain::limits::{Dimension, Unit, Window};
use crate::domain::time::Timestamp;

const MONTH: &str = "_MONTH_";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CounterAttribute {
    /// `clock`
    Clock,
    /// `TOKEN:MINUTE:31558320`, with the window's number. A month is `TOKEN_MONTH_720`, the name
    /// under which 0.3 counts it
    Count(Window),
    /// `TOKEN:MINUTE:31558320:last`, the time of a window's last call. Written only by older
    /// releases
    LastCall(Window),
    /// `TOKEN:MINUTE:total`
    Total(Dimension),
    /// `TOKEN:MINUTE:at1893499200000`
    Mark(Dimension, Timestamp),
}

/// Whether the attribute holds usage, so that failing to parse it must be an error.
pub fn is_state(name: &str) -> bool {
    name == "clock" || name.contains(':') || name.contains(MONTH)
}

impl CounterAttribute {
    pub fn parse(name: &str) -> Option<Self> {
        if name == "clock" {
            return Some(Self::Clock);
        }
        if let Some((kind, number)) = name.split_once(MONTH) {
            let (kind, number) = (kind.parse().ok()?, number.parse().ok()?);
            return Some(Self::Count(Window { kind, unit: Unit::Month, number }));
        }
        let (kind, rest) = name.split_once(':')?;
        let (unit, part) = rest.split_once(':')?;
        let (kind, unit) = (kind.parse().ok()?, unit.parse().ok()?);
        let window = |number: &str| Some(Window { kind, unit, number: number.parse().ok()? });
        Some(if part == "total" {
            Self::Total((kind, unit))
        } else if let Some(millis) = part.strip_prefix("at") {
            Self::Mark((kind, unit), Timestamp::from_millis(millis.parse().ok()?))
        } else if let Some(number) = part.strip_suffix(":last") {
            Self::LastCall(window(number)?)
        } else {
            Self::Count(window(part)?)
        })
    }
}

impl fmt::Display for CounterAttribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Clock => f.write_str("clock"),
            Self::Count(Window { kind, unit: Unit::Month, number }) => {
                write!(f, "{kind}{MONTH}{number}")
            }
            Self::Count(Window { kind, unit, number }) => write!(f, "{kind}:{unit}:{number}"),
            Self::LastCall(window) => write!(f, "{}:last", Self::Count(window)),
            Self::Total((kind, unit)) => write!(f, "{kind}:{unit}:total"),
            Self::Mark((kind, unit), time) => write!(f, "{kind}:{unit}:at{}", time.millis()),
        }
    }
}
