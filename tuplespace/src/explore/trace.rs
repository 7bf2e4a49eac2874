//! Commands and replies in words.

use itertools::Itertools;
use tuplespace_core::engine::{Command, Reply};

use crate::Result;

pub(super) fn command(command: &Command) -> String {
    match command {
        Command::Run { steps, .. } if steps.is_empty() => "sleep".into(),
        Command::Run { steps, .. } => steps.iter().join("; or "),
        Command::Plain(plain) => self::command(&plain.clone().into_run()),
        Command::TakeMany { query, limit } => format!("take up to {limit} of {query}"),
        Command::ReadPage { template, .. } => format!("read all {template}"),
        Command::Count(template) => format!("count {template}"),
        Command::Watch(template) => format!("watch {template}"),
        Command::Cancel(_) => "stop waiting".into(),
        Command::Undo(_) => "drop an answer unseen".into(),
        Command::Release(_) => "release a claim".into(),
        Command::Rest(_, time) => format!("release a claim after {time:?}"),
        Command::Unclaim(_) => "give a claim back".into(),
        Command::PutUnique { key, step } => format!("{step} unless there is the key {key:?}"),
        Command::CountUnfinished { template, .. } => format!("count unfinished {template}"),
        Command::ReadDelayed { template, .. } => format!("read delayed {template}"),
        Command::ClaimDelayed { template, .. } => format!("claim delayed {template}"),
        Command::Purge => "discard every tuple".into(),
        Command::Evict(_) => "end a session".into(),
        Command::Extend(_, time) => format!("extend a claim by {time:?}"),
        Command::OpenLease => "open a lease".into(),
        Command::EndLease(_) => "end a lease".into(),
        Command::NextEvents { .. } => "ask for events".into(),
        Command::Unwatch(_) => "end a watch".into(),
        Command::Inspect
        | Command::InspectUpTo(_)
        | Command::Status
        | Command::Tags
        | Command::Holders { .. } => "inspect".into(),
        Command::Disconnect => "disconnect".into(),
        Command::Close => "close the space".into(),
    }
}

/// A call and what became of it. Of a select that ran at once, only the step that ran is told.
pub(super) fn call(mut asked: Command, answered: Option<&Result<Reply>>) -> String {
    let Some(mut answered) = answered.cloned() else { return format!("{} waits", command(&asked)) };
    if let (Command::Run { steps, .. }, Ok(Reply::Fired(fired))) = (&mut asked, &mut answered) {
        *steps = vec![steps.swap_remove(std::mem::take(&mut fired.step))];
    }
    command(&asked) + &answer(&answered)
}

/// Empty if there is nothing to tell, and otherwise with an arrow in front.
pub(super) fn answer(answer: &Result<Reply>) -> String {
    let words = match answer {
        Err(error) => format!("error: {error}"),
        Ok(Reply::NoMatch) => "no match".into(),
        Ok(Reply::Fired(fired)) => {
            let which = (fired.step > 0).then(|| format!("step {}", fired.step));
            which
                .into_iter()
                .chain(fired.matches.iter().map(|each| each.tuple.to_string()))
                .join(" ")
        }
        Ok(Reply::Page { tuples, .. }) => format!("{tuples:?}"),
        Ok(Reply::Events(events)) => format!("{events:?}"),
        Ok(Reply::Count(count)) => count.to_string(),
        Ok(Reply::Done | Reply::Opened(_) | Reply::Report(_)) => String::new(),
    };
    if words.is_empty() { words } else { format!(" -> {words}") }
}
