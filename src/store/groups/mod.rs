pub mod walk;
pub mod write;
