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

const MAX_QUEUED_LINES: u64 = 100_000;
/// The most that a pipe takes in one piece, so that another writer's text cannot land inside a line.
const PIPE_BUF: usize = 4096;
/// Waking the thread for each line would cost each call a system call, so it lets some gather.
const BATCH_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Default)]
struct QueueCounters {
    queued: AtomicU64,
    /// Since the log last said so.
    dropped: AtomicU64,
    /// Whether the thread holds lines that it has not yet written, as 0 or 1.
    buffered: AtomicU64,
}

/// Words the line which says that this many were dropped.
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

    /// Waits until all is written, or until the reader has taken nothing for `patience`.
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

/// A line that cannot be written has nowhere to say so, and errors are therefore ignored.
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

    /// Longer than any pipe holds, so that the thread stalls on it.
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
