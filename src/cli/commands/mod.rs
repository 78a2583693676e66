//! One module per subcommand.

pub mod budget;
pub mod check;
pub mod credential;
pub mod credit;
pub mod dev;
pub mod erase;
pub mod events;
pub mod group;
pub mod import;
pub mod invoke;
pub mod key;
pub mod keygen;
pub mod price;
pub mod proxy;
pub mod register;
pub mod sign;
pub mod table;
pub mod usage;
pub mod workspace;
