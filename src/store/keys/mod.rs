pub mod place;
pub mod write;
