//! Tracks whether a stream has finished every answer that the call asked for.

use std::collections::BTreeSet;

use super::ModelApi;
use super::document::{DocumentSummary, EventKind};

pub struct AnswerTracker {
    api: ModelApi,
    unfinished: u64,
    /// By index, since some servers send a choice's last chunk twice.
    finished_choices: BTreeSet<u64>,
    /// Whether there has been output since an answer last finished.
    is_generating: bool,
}

impl AnswerTracker {
    pub fn new(api: ModelApi, answers: u64) -> Self {
        // A Messages stream has one answer, whatever the request says.
        let unfinished = if api == ModelApi::Messages { 1 } else { answers };
        Self { api, unfinished, finished_choices: BTreeSet::new(), is_generating: false }
    }

    pub fn add(&mut self, event: &DocumentSummary) {
        let is_last = event.kind == EventKind::Last;
        let finishes_answer = match self.api {
            ModelApi::Chat | ModelApi::Embeddings => event.ends_choice,
            ModelApi::Responses => is_last,
            ModelApi::Messages => is_last || event.has_stop_reason,
        };
        self.is_generating = !finishes_answer && (self.is_generating || event.text.pieces > 0);
        let finished = match self.api {
            ModelApi::Chat | ModelApi::Embeddings => self.newly_finished_choices(event),
            ModelApi::Responses | ModelApi::Messages => u64::from(finishes_answer),
        };
        self.unfinished = self.unfinished.saturating_sub(finished);
    }

    pub fn are_all_finished(&self) -> bool {
        self.unfinished == 0 && !self.is_generating
    }

    fn newly_finished_choices(&mut self, event: &DocumentSummary) -> u64 {
        let indexes = event.finished_choices.iter();
        let count = indexes.filter(|index| self.finished_choices.insert(**index)).count();
        // llama.cpp ends each answer with its own usage, and may give the next the same index.
        if event.has_timings && event.usages > 0 {
            self.finished_choices.clear();
        }
        count as u64
    }
}
