//! `clap::ValueEnum` implementations for the lower layers' enums, which keeps clap out of them.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::billing::usage::statement::GroupBy;
use crate::domain::limits::Mode;
use crate::domain::workspace::Scope;

impl ValueEnum for Scope {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Management, Self::View, Self::Verify]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let (name, help) = match self {
            Self::Management => ("management", "Full access"),
            Self::View => ("view", "Read-only access (the GET routes)"),
            Self::Verify => ("verify", "Verify keys and report usage"),
        };
        Some(PossibleValue::new(name).help(help))
    }
}

impl ValueEnum for GroupBy {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Customer, Self::Model, Self::Key, Self::Day]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let (name, help) = match self {
            Self::Customer => ("customer", "The external id of the group that the key belongs to"),
            Self::Model => ("model", "The model's slug"),
            Self::Key => ("key", "The key's prefix"),
            Self::Day => ("day", "The date, in UTC"),
        };
        Some(PossibleValue::new(name).help(help))
    }
}

impl ValueEnum for Mode {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Independent, Self::Cascading]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let (name, help) = match self {
            Self::Independent => {
                ("independent", "The nearest limit applies, and each group has its own counters")
            }
            Self::Cascading => {
                ("cascading", "Every ancestor's limit applies, shared by all its descendants")
            }
        };
        Some(PossibleValue::new(name).help(help))
    }
}
