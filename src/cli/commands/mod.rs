//! One module per subcommand, or per family of them.

pub mod billing;
pub mod check;
pub mod dev;
pub mod group;
pub mod import;
pub mod invoke;
pub mod key;
pub mod keygen;
pub mod operator;
pub mod proxy;
pub mod register;
pub mod sign;
