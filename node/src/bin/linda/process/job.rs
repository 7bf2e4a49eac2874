//! Giving one tuple to a command, and reading tuples from what it prints.

use std::ffi::OsString;
use std::io;
use std::pin::pin;
use std::process::Stdio;
use std::time::Duration;

use futures_util::future::{FusedFuture, FutureExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tuplespace::{Claim, Tuple};

use super::group::{self, Event, Group};
use crate::input;
use crate::output::Outcome;

/// As much as one request carries.
const MAX_OUTPUT: u64 = 64 << 20;

/// How much of the end of its standard error goes into a reason.
const LAST_WORDS: usize = 300;

/// How long the pipes are read once the command has ended. All that it wrote is in them by then.
const LINGER: Duration = Duration::from_secs(1);

/// The tuples that the command printed, or why it failed. Dropping this kills the command.
pub async fn run(
    words: &[OsString],
    claim: &Claim,
    tuple: &Tuple,
) -> Outcome<Result<Vec<Tuple>, String>> {
    let mut command = group::command(words);
    command
        .env("LINDA_ATTEMPT", claim.attempt().to_string())
        .env("LINDA_FENCE", claim.fence().to_string());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let group = Group::start(&mut command).await?;
    Ok(converse(group, tuple).await.unwrap_or_else(|error| Err(error.to_string())))
}

async fn converse(mut group: Group, tuple: &Tuple) -> io::Result<Result<Vec<Tuple>, String>> {
    let child = &mut group.child;
    let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
    let ((mut stdin, stdout), stderr) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
    // A command is free not to read its input.
    let feed = async move {
        _ = stdin.write_all((tuple.to_json() + "\n").as_bytes()).await;
        Ok(())
    };
    let (mut output, mut complaints) = (Vec::new(), Vec::new());
    let collect = async {
        match stdout.take(MAX_OUTPUT + 1).read_to_end(&mut output).await? as u64 {
            ..=MAX_OUTPUT => Ok(()),
            _ => Err(io::Error::other("it printed more than 64 MiB")),
        }
    };
    let ended = {
        let mut talk = pin!(
            async { tokio::try_join!(feed, collect, pass_on(stderr, &mut complaints)) }.fuse()
        );
        let event = loop {
            tokio::select! {
                event = group.next() => break event?,
                talked = &mut talk => talked.map(drop)?,
            }
        };
        let Event::Ended(ended) = event else {
            return Ok(Err("it tried to use the terminal".into()));
        };
        // That closes the pipes, unless a daemon that it has left behind holds them.
        drop(group);
        if !talk.is_terminated() {
            tokio::time::timeout(LINGER, talk).await.ok().transpose()?;
        }
        ended
    };
    let complaints = String::from_utf8_lossy(&complaints);
    let last_words = complaints.trim().lines().next_back().unwrap_or_default();
    if !ended.success() {
        let colon = if last_words.is_empty() { "" } else { ": " };
        return Ok(Err(format!("exit status {}{colon}{last_words}", group::status_of(ended))));
    }
    Ok(parse(&output).map_err(|cause| format!("bad output: {cause}")))
}

/// Copies the command's complaints to our own standard error, and keeps their `tail`.
async fn pass_on(mut stderr: impl AsyncRead + Unpin, tail: &mut Vec<u8>) -> io::Result<()> {
    let (mut own, mut buffer) = (tokio::io::stderr(), vec![0; 8192]);
    while let len @ 1.. = stderr.read(&mut buffer).await? {
        _ = (own.write_all(&buffer[..len]).await, own.flush().await);
        tail.extend_from_slice(&buffer[..len]);
        tail.drain(..tail.len().saturating_sub(LAST_WORDS));
    }
    Ok(())
}

fn parse(output: &[u8]) -> Result<Vec<Tuple>, String> {
    let text = input::decode(output)?;
    let tuples = (1..).zip(text.lines()).filter_map(|(number, line): (usize, _)| {
        let place = |error: tuplespace::ParseError| {
            format!("line {number}, column {}: expected {}", error.column(), error.expected())
        };
        input::line(line).map_err(place).transpose()
    });
    tuples.collect()
}
