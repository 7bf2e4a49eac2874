//! Passing a command's output on, and how long its last words may take.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::output::progress;

/// How long what a command has left running may go on.
pub const GRACE: Duration = Duration::from_secs(5);

/// How much of the end of its standard error is kept.
const LAST_WORDS: usize = 300;

const CHUNK: usize = 8192;

fn readiness(stream: impl AsFd) -> PollFlags {
    readiness_for(PollFlags::OUT, stream)
}

fn readiness_for(wanted: PollFlags, stream: impl AsFd) -> PollFlags {
    let mut asked = [PollFd::new(&stream, wanted)];
    poll(&mut asked, Some(&Timespec::default())).map_or(PollFlags::NVAL, |_| asked[0].revents())
}

/// Whether nobody reads our standard output any more.
pub fn is_output_closed() -> bool {
    readiness(io::stdout()).intersects(PollFlags::ERR | PollFlags::HUP)
}

/// Whether our standard input is a pipe with something in it.
pub fn has_piped_input() -> bool {
    let is_pipe = std::fs::metadata("/dev/stdin").is_ok_and(|input| input.file_type().is_fifo());
    is_pipe && readiness_for(PollFlags::IN, io::stdin()).contains(PollFlags::IN)
}

/// Waits for [`GRACE`], which starts anew whenever a slow reader of our own output holds things up.
pub async fn grace() {
    let mut since = Instant::now();
    while since.elapsed() < GRACE {
        sleep(Duration::from_millis(50)).await;
        if readiness(io::stdout()).is_empty() || readiness(io::stderr()).is_empty() {
            since = Instant::now();
        }
    }
}

/// Copies a command's pipe to a stream of our own, and keeps its `tail`.
pub async fn pass_on<W: Write + 'static>(
    mut pipe: impl AsyncRead + Unpin,
    own: fn() -> W,
    tail: &mut Vec<u8>,
) -> io::Result<()> {
    let mut unsent = Vec::new();
    loop {
        unsent.reserve(CHUNK);
        let len = pipe.read_buf(&mut unsent).await?;
        tail.extend_from_slice(&unsent[unsent.len() - len..]);
        tail.drain(..tail.len().saturating_sub(LAST_WORDS));
        // The footer would overwrite a line that has no end yet.
        let whole = match unsent.iter().rposition(|byte| *byte == b'\n') {
            _ if !progress::has_footer() || unsent.is_empty() => unsent.len(),
            Some(end) => end + 1,
            None if len > 0 && unsent.len() < CHUNK => 0,
            None => {
                unsent.push(b'\n');
                unsent.len()
            }
        };
        let text = Vec::from_iter(unsent.drain(..whole));
        if !text.is_empty() {
            _ = spawn_blocking(move || {
                progress::above_footer(|| own().write_all(&text).and_then(|()| own().flush()))
            })
            .await;
        }
        if len == 0 {
            return Ok(());
        }
    }
}
