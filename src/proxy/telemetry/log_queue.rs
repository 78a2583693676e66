//! A bounded, non-blocking queue of log lines, drained by a writer thread.
//!
//! A write to a full pipe blocks until the reader catches up, which would stall every call on the
//! same thread. `tracing-appender` solves this too, but it allocates its entire queue up front, and
//! waits only a second at exit.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

const MAX_QUEUED_LINES: u64 = 100_000;
/// The largest atomic write to a pipe. Staying within it keeps other writers' output out of a line.
const PIPE_BUF: usize = 4096;
/// The writer batches lines, since waking it for each one would cost every call several system calls.
/// A line that follows a quiet spell is written at once.
const BATCH_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
struct QueueCounters {
    queued: AtomicU64,
    /// Lines dropped since the last notice.
    dropped: AtomicU64,
    /// 1 while the writer has unflushed lines, otherwise 0.
    buffered: AtomicU64,
}

/// Renders the line that reports how many lines were dropped.
type DroppedNotice = fn(u64) -> String;

pub struct LogQueue {
    lines: Sender<String>,
    counters: Arc<QueueCounters>,
}

impl LogQueue {
    pub fn new(sink: impl Write + Send + 'static, notice: DroppedNotice) -> io::Result<Self> {
        let (lines, receiver) = mpsc::channel();
        let queue = Self { lines, counters: Arc::default() };
        let counters = queue.counters.clone();
        thread::Builder::new()
            .name("log".to_owned())
            .spawn(move || write(&receiver, &counters, sink, notice))?;
        Ok(queue)
    }

    /// Never blocks. Returns false if the line was dropped.
    pub fn push(&self, line: String) -> bool {
        let QueueCounters { queued, dropped, .. } = &*self.counters;
        if queued.fetch_add(1, SeqCst) < MAX_QUEUED_LINES && self.lines.send(line).is_ok() {
            return true;
        }
        dropped.fetch_add(1, SeqCst);
        queued.fetch_sub(1, SeqCst);
        false
    }

    /// Waits until every line is written, or until the reader makes no progress for `idle_timeout`.
    pub fn flush(&self, idle_timeout: Duration) {
        let (mut fewest, mut last_progress) = (u64::MAX, Instant::now());
        while fewest > 0 && last_progress.elapsed() < idle_timeout {
            let left = self.counters.queued.load(SeqCst) + self.counters.buffered.load(SeqCst);
            if left < fewest {
                (fewest, last_progress) = (left, Instant::now());
            }
            thread::sleep(BATCH_INTERVAL);
        }
    }
}

/// The writer thread. It ignores write errors, because there is nowhere to report them.
fn write(
    receiver: &Receiver<String>,
    counters: &QueueCounters,
    sink: impl Write,
    notice: DroppedNotice,
) {
    let mut sink = BufWriter::with_capacity(PIPE_BUF, sink);
    while let Ok(first) = receiver.recv() {
        counters.buffered.store(1, SeqCst);
        for line in std::iter::once(first).chain(receiver.try_iter()) {
            sink.write_all(line.as_bytes()).ok();
            counters.queued.fetch_sub(1, SeqCst);
        }
        if let lines @ 1.. = counters.dropped.swap(0, SeqCst) {
            sink.write_all(notice(lines).as_bytes()).ok();
        }
        sink.flush().ok();
        counters.buffered.store(0, SeqCst);
        thread::sleep(BATCH_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    /// Queues a line larger than any pipe's buffer, so that the writer blocks on it.
    fn stall(queue: &LogQueue) {
        assert!(queue.push("x".repeat(2 << 20) + "\n"));
    }

    #[test]
    fn full_queue_drops_and_counts_new_lines_and_flushes_the_rest_in_order() {
        let (mut reader, writer) = io::pipe().unwrap();
        let queue = LogQueue::new(writer, |lines| format!("{lines} dropped\n")).unwrap();
        stall(&queue);
        let kept = (1..100_007).filter(|number| queue.push(format!("{number}\n"))).count();
        assert_eq!(kept, 99_999);

        let reading = thread::spawn(move || {
            let mut log = String::new();
            reader.read_to_string(&mut log).map(|_| log).unwrap()
        });
        queue.flush(Duration::from_secs(30));
        assert_eq!(queue.counters.queued.load(SeqCst), 0);
        drop(queue);
        let log = reading.join().unwrap();
        let mut lines = log.lines().skip(1);
        assert!((1..100_000).all(|number| lines.next() == Some(&number.to_string())));
        assert_eq!(lines.next(), Some("7 dropped"));
        assert_eq!(lines.next(), None);
    }

    #[test]
    fn flush_times_out_on_a_stalled_reader() {
        let (_reader, writer) = io::pipe().unwrap();
        let queue = LogQueue::new(writer, |_| String::new()).unwrap();
        stall(&queue);
        queue.flush(Duration::from_millis(20));
        assert_eq!(queue.counters.queued.load(SeqCst), 1);
    }
}
