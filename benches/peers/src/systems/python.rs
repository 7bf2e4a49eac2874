//! Dask, redis-py, Dramatiq and our own package, through scripts that run a round whenever they are given a line.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::server::{Missing, Server};
use crate::workloads::Sample;

/// Those that lead a script to its server.
pub type Variables = Vec<(&'static str, OsString)>;

pub struct Script {
    process: Server,
    cues: Option<ChildStdin>,
    answers: BufReader<ChildStdout>,
}

fn python(script: &str) -> Command {
    let mut python = Command::new("python3");
    python.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(script));
    // The first two would hold OpenBLAS to an older processor's instructions.
    for name in ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "LINDA_NODES", "REDIS_URL"] {
        python.env_remove(name);
    }
    python
}

impl Script {
    pub fn dask() -> Result<Self> {
        Self::start("Dask", &mut python("dask_product.py"), "pip install dask[array] distributed")
    }

    /// One of the workloads of `python_rows.py`.
    pub fn workload(name: &str, variables: Variables) -> Result<Self> {
        let remedy = "pip install ./python redis dramatiq";
        Self::start(name, python("python_rows.py").arg(name).envs(variables), remedy)
    }

    fn start(name: &str, command: &mut Command, remedy: &'static str) -> Result<Self> {
        let (process, cues, answers) = Server::piped(command, remedy)?;
        let mut script = Self { process, cues: Some(cues), answers: BufReader::new(answers) };
        match script.answer()? {
            setup if setup.is_empty() => return Err(Missing(remedy).into()),
            setup => eprintln!("{name} runs with {setup}"),
        }
        Ok(script)
    }

    fn answer(&mut self) -> Result<String> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        Ok(line.trim().into())
    }

    pub fn round(&mut self) -> Result<Sample> {
        self.cues.iter_mut().try_for_each(|cues| writeln!(cues))?;
        let answer = self.answer()?;
        let times = answer.split_whitespace().map(|nanos| nanos.parse().map(Duration::from_nanos));
        let times = times.collect::<Result<Vec<_>, _>>()?;
        let (round, calls) = times.split_first().context("the script has failed")?;
        Sample::of(calls.iter().copied(), *round)
    }
}

/// At the end of its input the script stops its workers, which killing it would not.
impl Drop for Script {
    fn drop(&mut self) {
        self.cues = None;
        self.process.wait();
    }
}
