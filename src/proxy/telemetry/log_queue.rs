//! Lines on their way to stderr.
//!
//! A write to a full pipe blocks until its reader goes on, and would hold up every call on the same
//! thread. So lines wait in a queue, which a thread of its own writes out. `tracing-appender` does
//! this too, but it allocates its whole queue at the start, and at exit waits for only a second.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

const MOST_WAITING: u64 = 100_000;
/// The most that a pipe takes in one piece, so that another writer's text cannot land inside a line.
const PIPE_BUF: usize = 4096;
/// Waking the thread for each line would cost each call a system call, so it lets some gather.
const TIME_TO_GATHER: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Counts {
    waiting: AtomicU64,
    /// Since the log last said so.
    dropped: AtomicU64,
    /// Whether the thread holds lines that it has not yet written, as 0 or 1.
    buffered: AtomicU64,
}

/// Words the line which says that this many were dropped.
type Notice = fn(u64) -> String;

pub struct Queue {
    lines: Sender<String>,
    counts: Arc<Counts>,
}

impl Queue {
    pub fn new(sink: impl Write + Send + 'static, notice: Notice) -> io::Result<Self> {
        let (lines, arriving) = mpsc::channel();
        let queue = Self { lines, counts: Arc::default() };
        let counts = queue.counts.clone();
        thread::Builder::new()
            .name("log".to_owned())
            .spawn(move || write(&arriving, &counts, sink, notice))?;
        Ok(queue)
    }

    /// Never blocks. Returns false if the line was dropped.
    pub fn push(&self, line: String) -> bool {
        let Counts { waiting, dropped, .. } = &*self.counts;
        if waiting.fetch_add(1, SeqCst) < MOST_WAITING && self.lines.send(line).is_ok() {
            return true;
        }
        dropped.fetch_add(1, SeqCst);
        waiting.fetch_sub(1, SeqCst);
        false
    }

    /// Waits until all is written, or until the reader has taken nothing for `patience`.
    pub fn flush(&self, patience: Duration) {
        let (mut fewest, mut last_progress) = (u64::MAX, Instant::now());
        while fewest > 0 && last_progress.elapsed() < patience {
            let left = self.counts.waiting.load(SeqCst) + self.counts.buffered.load(SeqCst);
            if left < fewest {
                (fewest, last_progress) = (left, Instant::now());
            }
            thread::sleep(TIME_TO_GATHER);
        }
    }
}

/// A line that cannot be written has nowhere to say so, and errors are therefore ignored.
fn write(arriving: &Receiver<String>, counts: &Counts, sink: impl Write, notice: Notice) {
    let mut sink = BufWriter::with_capacity(PIPE_BUF, sink);
    while let Ok(first) = arriving.recv() {
        counts.buffered.store(1, SeqCst);
        for line in std::iter::once(first).chain(arriving.try_iter()) {
            sink.write_all(line.as_bytes()).ok();
            counts.waiting.fetch_sub(1, SeqCst);
        }
        if let lines @ 1.. = counts.dropped.swap(0, SeqCst) {
            sink.write_all(notice(lines).as_bytes()).ok();
        }
        sink.flush().ok();
        counts.buffered.store(0, SeqCst);
        thread::sleep(TIME_TO_GATHER);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    /// Longer than any pipe holds, so that the thread stalls on it.
    fn stall(queue: &Queue) {
        assert!(queue.push("x".repeat(2 << 20) + "\n"));
    }

    #[test]
    fn lines_past_the_limit_are_dropped_and_counted_and_the_rest_are_flushed_in_order() {
        let (mut reader, writer) = io::pipe().unwrap();
        let queue = Queue::new(writer, |lines| format!("{lines} dropped\n")).unwrap();
        stall(&queue);
        let kept = (1..100_007).filter(|number| queue.push(format!("{number}\n"))).count();
        assert_eq!(kept, 99_999);

        let reading = thread::spawn(move || {
            let mut log = String::new();
            reader.read_to_string(&mut log).map(|_| log).unwrap()
        });
        queue.flush(Duration::from_secs(30));
        assert_eq!(queue.counts.waiting.load(SeqCst), 0);
        drop(queue);
        let log = reading.join().unwrap();
        let mut lines = log.lines().skip(1);
        assert!((1..100_000).all(|number| lines.next() == Some(&number.to_string())));
        assert_eq!(lines.next(), Some("7 dropped"));
        assert_eq!(lines.next(), None);
    }

    #[test]
    fn a_flush_gives_up_on_a_reader_that_takes_nothing() {
        let (_reader, writer) = io::pipe().unwrap();
        let queue = Queue::new(writer, |_| String::new()).unwrap();
        stall(&queue);
        queue.flush(Duration::from_millis(20));
        assert_eq!(queue.counts.waiting.load(SeqCst), 1);
    }
}
