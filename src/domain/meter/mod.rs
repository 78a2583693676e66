pub mod bucket;
pub mod counter;
pub mod reservation;
pub mod window;
