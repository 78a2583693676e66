mod listing;
mod recording;
