//! Giving one job to a command, and judging what comes of it.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::{self, File};
use std::future::pending;
use std::io;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use futures_util::future::{FusedFuture, FutureExt};
use humantime::format_duration;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{ChildStderr, ChildStdin, ChildStdout};
use tokio::time::sleep;
use tuplespace::{Tuple, Value};

use super::group::{self, Event, Group, SURVIVES};
use super::pipes::{self, GRACE};
use super::program;
use crate::input;
use crate::output::{Exit, Outcome, brief, progress, say};

/// As much as one request carries.
const MAX_OUTPUT: u64 = 64 << 20;

/// Linux takes no longer variable, with its name.
const MAX_VARIABLE: usize = (128 << 10) - 32;

const ADVICE: &str = "if what it prints is not tuples, give --passthrough";

/// How every job is run.
pub struct Runner {
    pub words: Vec<OsString>,
    pub has_args: bool,
    pub is_passthrough: bool,
    pub timeout: Option<Duration>,
    /// A variable with no value is removed.
    pub environment: Vec<(OsString, Option<OsString>)>,
}

pub struct Attempt<'a> {
    /// The command's standard input, and the fields for its arguments and variables.
    pub input: &'a Tuple,
    pub fields: &'a [Value],
    pub number: u32,
    pub fence: u64,
}

pub enum Verdict {
    Done(Vec<Tuple>),
    /// With the reason, and the command's status if it ended by itself.
    Failed(String, Option<u8>),
    /// Another attempt would not help, or would repeat a success.
    Hopeless(String),
    Interrupted,
}

/// What one job after another runs in.
#[derive(Default)]
pub struct Slot {
    group: Option<Group>,
    folder: Option<TempDir>,
}

enum End {
    /// With whether something that it had left running outlasted the grace.
    Exited(ExitStatus, bool),
    Stopped(Verdict),
}

/// What has been read from a command.
#[derive(Default)]
struct Heard {
    output: Vec<u8>,
    complaints: Vec<u8>,
    /// Whether each has come to its end.
    is_output_whole: bool,
    are_complaints_whole: bool,
}

impl Slot {
    /// Whether every process of the last command got SIGTERM. One of them may have been passing on its results.
    pub fn was_terminated(&self) -> bool {
        self.group.as_ref().is_some_and(|group| group.was_terminated)
    }

    /// An empty group, and the place for results if they go in a file.
    async fn prepare(&mut self, wants_file: bool) -> Outcome<(&mut Group, Option<PathBuf>)> {
        let mut group = self.group.take().filter(Group::is_usable);
        if wants_file
            && (group.is_none()
                || !self.folder.as_ref().is_some_and(|folder| folder.path().exists()))
        {
            let folder = tempfile::Builder::new().prefix("linda-").tempdir();
            let cannot =
                |error| Exit::not_applied(format!("cannot make a folder for results: {error}"));
            (self.folder, group) = (Some(folder.map_err(cannot)?), None);
        }
        let file = self.folder.as_ref().map(|folder| folder.path().join("results"));
        file.iter().for_each(|file| _ = fs::remove_file(file));
        let group = match group {
            Some(group) => group,
            None => Group::new(file.as_deref()).await?,
        };
        Ok((self.group.insert(group), file))
    }
}

impl Runner {
    /// The command is dead when this returns. An error is no fault of the job's.
    pub async fn run(
        &self,
        slot: &mut Slot,
        attempt: &Attempt<'_>,
        interruption: impl Future<Output = ()>,
    ) -> Outcome<Verdict> {
        let fields = Vec::from_iter(attempt.fields.iter().map(as_argument));
        if let Some(index) = fields.iter().position(|field| self.has_args && field.contains('\0')) {
            return Ok(Verdict::Hopeless(format!(
                "field {} has a NUL, so it cannot be an argument",
                index + 1
            )));
        }
        let (group, file) = slot.prepare(self.is_passthrough).await?;
        let is_too_long = |error: &io::Error| error.kind() == io::ErrorKind::ArgumentListTooLong;
        let mut child =
            group.spawn(&mut self.command(attempt, &fields, true, file.as_deref())).await;
        if child.as_ref().is_err_and(is_too_long) {
            child = group.spawn(&mut self.command(attempt, &fields, false, file.as_deref())).await;
        }
        let child = match child {
            Err(error) if self.has_args && is_too_long(&error) => {
                return Ok(Verdict::Hopeless("its fields are too long to be arguments".into()));
            }
            other => other.map_err(|error| program::cannot_run(&self.words[0], &error))?,
        };
        let mut heard = Heard::default();
        let end = tokio::select! {
            biased;
            () = interruption => Ok(End::Stopped(Verdict::Interrupted)),
            end = self.converse(group, child, attempt.input, &mut heard) => end,
        };
        if matches!(end, Ok(End::Exited(_, true))) {
            say(format_args!(
                "linda: ending what the command for {} left running, after {GRACE:?}",
                brief(attempt.input)
            ));
        }
        if !matches!(end, Ok(End::Exited(_, false))) && !group.kill().await {
            say(format_args!("linda: the command {SURVIVES}; waiting for it to end"));
            group.died().await;
        }
        Ok(
            match end.map_err(|error| {
                Exit::not_applied(format!("cannot talk to the command: {error}"))
            })? {
                End::Stopped(verdict) => verdict,
                End::Exited(status, _) if !status.success() => failure(status, &heard.complaints),
                End::Exited(_, has_lingered) => success(&heard, file.as_deref(), has_lingered),
            },
        )
    }

    fn command(
        &self,
        attempt: &Attempt,
        fields: &[String],
        has_variables: bool,
        file: Option<&Path>,
    ) -> Command {
        let mut command = program::command(&self.words);
        command.args(fields.iter().filter(|_| self.has_args));
        for (name, value) in &self.environment {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        let fits =
            |field: &String| has_variables && field.len() <= MAX_VARIABLE && !field.contains('\0');
        let numbered = (1..).zip(fields).filter(|(_, field): &(u32, _)| fits(field));
        command.envs(numbered.map(|(number, field)| (format!("LINDA_{number}"), field)));
        command
            .env("LINDA_ATTEMPT", attempt.number.to_string())
            .env("LINDA_FENCE", attempt.fence.to_string());
        command.envs(file.map(|file| ("LINDA_RESULTS", file)));
        let is_shown_directly = self.is_passthrough
            && !(progress::has_footer() && io::IsTerminal::is_terminal(&io::stdout()));
        command.stdin(Stdio::piped()).stderr(Stdio::piped());
        command.stdout(if is_shown_directly { Stdio::inherit() } else { Stdio::piped() });
        command
    }

    async fn converse(
        &self,
        group: &mut Group,
        child: Child,
        input: &Tuple,
        heard: &mut Heard,
    ) -> io::Result<End> {
        let (stdin, stderr) = child.stdin.zip(child.stderr).ok_or(io::ErrorKind::BrokenPipe)?;
        let (mut stdin, stderr) = (ChildStdin::from_std(stdin)?, ChildStderr::from_std(stderr)?);
        let stdout = child.stdout.map(ChildStdout::from_std).transpose()?;
        let (Heard { output, complaints, is_output_whole, are_complaints_whole }, is_too_much) =
            (heard, Cell::new(false));
        let collect = async {
            match stdout {
                Some(stdout) if self.is_passthrough => {
                    pipes::pass_on(stdout, io::stdout, output).await?
                }
                Some(stdout) => is_too_much.set(
                    stdout.take(MAX_OUTPUT + 1).read_to_end(output).await? as u64 > MAX_OUTPUT,
                ),
                None => {}
            }
            *is_output_whole = true;
            if is_too_much.get() { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(()) }
        };
        let complain = pipes::pass_on(stderr, io::stderr, complaints)
            .inspect(|_| *are_complaints_whole = true);
        let listen = async { tokio::try_join!(collect, complain).map(drop) };
        // A command is free not to read its input.
        let feed = async move {
            _ = stdin.write_all((input.to_json() + "\n").as_bytes()).await;
            drop(stdin);
            pending().await
        };
        let end = tokio::select! {
            biased;
            end = feed => end,
            end = self.see_out(group, listen) => end,
        };
        if is_too_much.get() {
            return Ok(End::Stopped(Verdict::Hopeless(format!(
                "it printed more than 64 MiB; {ADVICE}"
            ))));
        }
        end
    }

    /// Waits until the command, its output and all that it has started have ended.
    async fn see_out(
        &self,
        group: &mut Group,
        listen: impl Future<Output = io::Result<()>>,
    ) -> io::Result<End> {
        let stop = |reason: String| Ok(End::Stopped(Verdict::Failed(reason, None)));
        let (mut listen, limit) = (pin!(listen.fuse()), self.timeout.unwrap_or(Duration::MAX));
        let mut overdue = pin!(sleep(limit));
        let status = loop {
            let event = tokio::select! {
                biased;
                event = group.next() => event?,
                listened = &mut listen => { listened?; continue }
                () = &mut overdue, if self.timeout.is_some() => return stop(format!("it ran past its timeout of {}", format_duration(limit))),
            };
            match event {
                Event::Ended(status) => break status,
                Event::WantsTerminal => return stop("it tried to use the terminal".into()),
            }
        };
        let rest = async { if listen.is_terminated() { Ok(()) } else { listen.await } };
        let all = async { tokio::try_join!(rest, group.emptied().map(Ok)) };
        tokio::select! {
            biased;
            ended = all => ended.map(|_| End::Exited(status, false)),
            () = pipes::grace() => Ok(End::Exited(status, true)),
        }
    }
}

/// A string is bare, and all else is JSON.
fn as_argument(field: &Value) -> String {
    if let Value::Str(text) = field {
        return text.to_string();
    }
    let json = Tuple::from([field.clone()]).to_json();
    json[1..json.len() - 1].into()
}

fn failure(status: ExitStatus, complaints: &[u8]) -> Verdict {
    let (status, complaints) = (group::status_of(status), String::from_utf8_lossy(complaints));
    let last_words = complaints.trim().lines().next_back().unwrap_or_default();
    let colon = if last_words.is_empty() { "" } else { ": " };
    Verdict::Failed(format!("exit status {status}{colon}{last_words}"), Some(status))
}

/// The results are in `file`, if there is one.
fn success(heard: &Heard, file: Option<&Path>, has_lingered: bool) -> Verdict {
    let may_be_cut = !heard.is_output_whole
        // What is shown may not pass through a pipe of ours, but standard error does.
        || file.is_some_and(|file| has_lingered && (file.exists() || !heard.are_complaints_whole));
    let results = match file.map(File::open) {
        _ if may_be_cut => Err(format!(
            "it succeeded, but its output may be cut: {GRACE:?} later, something that it had started was still running; wait for that, or send its output elsewhere"
        )),
        None => input::results(&heard.output[..])
            .map_err(|cause| format!("bad output: {cause}; {ADVICE}")),
        Some(Ok(file)) => {
            input::results(file).map_err(|cause| format!("bad results in $LINDA_RESULTS: {cause}"))
        }
        Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Some(Err(error)) => Err(format!("cannot read $LINDA_RESULTS: {error}")),
    };
    results.map_or_else(Verdict::Hopeless, Verdict::Done)
}
