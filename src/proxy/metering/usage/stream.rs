//! Adds up what a stream's events say.
//!
//! Servers give their counts in these ways, and no event says which way it is:
//!
//! | Server | Sends | The call's count is |
//! | --- | --- | --- |
//! | OpenAI, vLLM, SGLang, Ollama | one total at the end | that total |
//! | llama.cpp | one count for each answer, beside `timings` | their sum |
//! | TGI | one count on each choice's last chunk | their sum |
//! | some others | a running total on every chunk | the last |
//! | any, on Messages | one count at the start and one at the end | the last that has each number |

use std::collections::BTreeMap;

use super::Api;
use super::document::{Facts, Kind};
use super::observed::{Count, Covers, Text, Usage};

#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Answering,
    /// The answer is whole if the stream now ends cleanly.
    MayEnd,
    /// The server has said that the answer is over, or has failed.
    Ended,
}

/// The counts so far, in the way that this server gives them.
enum Counts {
    Total(Usage),
    Running(Usage),
    EachAnswer {
        sum: Usage,
        answers: u64,
    },
    /// By index, since some servers send a choice's last chunk twice.
    EachChoice(BTreeMap<u64, Usage>),
}

pub struct Tally {
    api: Api,
    /// How many answers the call asked for. A server may give fewer.
    answers: u64,
    counts: Counts,
    compaction: Usage,
    /// Whether an earlier count had cached input.
    has_cache: bool,
    /// Whether the counts are known to be the last, even if the stream now breaks.
    is_final: bool,
    /// Whether there has been no output since the last count.
    is_up_to_date: bool,
    text: Text,
    has_error: bool,
    progress: Progress,
}

impl Tally {
    pub fn new(api: Api, answers: u64) -> Self {
        Self {
            api,
            answers,
            counts: Counts::Total(Usage::default()),
            compaction: Usage::default(),
            has_cache: false,
            is_final: false,
            is_up_to_date: false,
            text: Text::default(),
            has_error: false,
            progress: Progress::Answering,
        }
    }

    pub fn progress(&self) -> Progress {
        self.progress
    }

    pub fn add(&mut self, event: &Facts) {
        if event.text.pieces > 0 {
            self.text.bytes += event.text.bytes;
            self.text.pieces += event.text.pieces;
            // One of several answers may have ended, but another goes on.
            (self.is_final, self.is_up_to_date) = (false, false);
            self.progress = Progress::Answering;
        }
        if !event.compaction.is_empty() {
            self.compaction = event.compaction;
        }
        if !event.usage.is_empty() {
            self.is_up_to_date = true;
            match self.api {
                Api::Messages => self.add_messages_usage(event),
                Api::Chat | Api::Embeddings => self.add_usage(event, event.choices == 0),
                Api::Responses => self.add_usage(event, event.kind == Kind::Last),
            }
        }
        if event.has_error {
            self.fail();
        } else if event.kind == Kind::Last && self.api != Api::Chat {
            self.progress = Progress::Ended;
        } else if event.ends_choice && self.api == Api::Chat && self.progress != Progress::Ended {
            self.progress = Progress::MayEnd;
        }
    }

    pub fn fail(&mut self) {
        (self.has_error, self.progress) = (true, Progress::Ended);
    }

    /// The server has ended the stream as it meant to, so it has no further count to give.
    pub fn end(&mut self) {
        self.is_final |= self.is_up_to_date && !self.has_error && self.api != Api::Messages;
        self.progress = Progress::Ended;
    }

    /// vLLM gives the whole prompt as `input_tokens` at the start, and splits it into fresh and
    /// cached at the end. So the input's numbers are replaced together, and never mixed. Others repeat
    /// only the fresh input at the end, which must not drop the cached.
    fn add_messages_usage(&mut self, event: &Facts) {
        let (earlier, later) = (self.usage(), event.usage);
        let forgets_cache = self.has_cache && !event.has_cache && later.input <= earlier.input;
        self.has_cache |= event.has_cache;
        let prompt = if later.input > 0 && !forgets_cache { later } else { earlier };
        let output = if later.output > 0 { later.output } else { earlier.output };
        self.counts = Counts::Total(Usage { output, ..prompt });
        self.is_final = event.kind == Kind::MessageDelta;
    }

    /// `sums_up` says that the event is not about an answer that is still being written.
    fn add_usage(&mut self, event: &Facts, sums_up: bool) {
        let usage = event.usage;
        let earlier = std::mem::replace(&mut self.counts, Counts::Total(usage));
        self.counts = match earlier {
            Counts::Running(_) => Counts::Running(usage),
            _ if !sums_up && !event.ends_choice => Counts::Running(usage),
            Counts::EachAnswer { sum, answers } if event.has_timings => {
                Counts::EachAnswer { sum: sum + usage, answers: answers + 1 }
            }
            _ if event.has_timings => Counts::EachAnswer { sum: usage, answers: 1 },
            _ if sums_up => Counts::Total(usage),
            Counts::EachChoice(mut choices) => {
                choices.insert(event.index, usage);
                Counts::EachChoice(choices)
            }
            _ => Counts::EachChoice([(event.index, usage)].into()),
        };
        self.is_final = match &self.counts {
            Counts::Total(_) => true,
            // vLLM's running counts are each for one choice, until its total.
            Counts::Running(_) => sums_up || (event.ends_choice && self.answers == 1),
            Counts::EachAnswer { answers, .. } => *answers >= self.answers,
            Counts::EachChoice(choices) => choices.len() as u64 >= self.answers,
        };
    }

    fn usage(&self) -> Usage {
        match &self.counts {
            Counts::Total(usage) | Counts::Running(usage) => *usage,
            Counts::EachAnswer { sum, .. } => *sum,
            Counts::EachChoice(choices) => choices.values().fold(Usage::default(), |a, b| a + *b),
        }
    }

    pub fn count(&self) -> Count {
        let usage = self.usage() + self.compaction;
        let covers = if usage.is_empty() {
            Covers::Nothing
        } else if self.is_final {
            Covers::WholeCall
        } else if self.answers > 1 && self.api != Api::Messages {
            Covers::SomeAnswers
        } else {
            Covers::Start
        };
        Count { usage, covers, text: self.text, has_error: self.has_error }
    }
}
