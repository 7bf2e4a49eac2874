//! The command that a user gives, and what is said if it cannot be run.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;

use crate::output::{Exit, Outcome};

/// Says so before anything is claimed, if there is no such program or interpreter.
pub fn check(words: &[OsString]) -> Outcome {
    let program = words.first().cloned().unwrap_or_default();
    let cause = match which::which(&program).map(|path| missing_interpreter(&path)) {
        Ok(None) => return Ok(()),
        Ok(Some(name)) => format!("its interpreter {name:?} is not found"),
        Err(_) => "it is not found, or not executable".into(),
    };
    Err(Exit { status: 127, message: Some(format!("cannot run {program:?}: {cause}")) })
}

/// `#!/usr/bin/env NAME` starts well without `NAME`, and would pass for a script that fails.
fn missing_interpreter(script: &Path) -> Option<String> {
    let mut start = Vec::new();
    File::open(script).ok()?.take(256).read_to_end(&mut start).ok()?;
    let line =
        str::from_utf8(start.strip_prefix(b"#!")?.split(|byte| *byte == b'\n').next()?).ok()?;
    // A carriage return is part of the name, as it is to the system.
    let name = match Vec::from_iter(line.split([' ', '\t']).filter(|word| !word.is_empty()))[..] {
        [env, "-S", name, ..] | [env, name]
            if env.ends_with("/env") && !name.contains(['-', '=', '$']) =>
        {
            name
        }
        [path, ..] if path.starts_with('/') => path,
        _ => return None,
    };
    which::which(name).is_err().then(|| name.into())
}

/// The words of a command go to it as they are, with no shell between.
pub fn command(words: &[OsString]) -> Command {
    let mut command = Command::new(words.first().cloned().unwrap_or_default());
    command.args(words.iter().skip(1));
    command
}

/// With the status that a shell has for it.
pub fn cannot_run(program: &OsStr, error: &io::Error) -> Exit {
    let status = if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 };
    let has_no_format = error.raw_os_error() == Some(Errno::ENOEXEC as i32);
    let hint = if has_no_format { "; a script needs a first line such as #!/bin/sh" } else { "" };
    Exit { status, message: Some(format!("cannot run {program:?}: {error}{hint}")) }
}
