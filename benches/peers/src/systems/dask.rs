//! Dask, through a script that multiplies two matrices whenever it is given a line.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Command};
use std::time::Duration;

use anyhow::Result;

use crate::server::{Missing, Server};
use crate::workloads::Sample;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/dask_product.py");
const REMEDY: &str = "pip install dask[array] distributed";

pub struct Dask {
    script: Server,
    cues: Option<ChildStdin>,
    answers: BufReader<ChildStdout>,
}

impl Dask {
    pub fn start() -> Result<Self> {
        let mut python = Command::new("python3");
        // These would hold OpenBLAS to an older processor's instructions.
        python.arg(SCRIPT).env_remove("OPENBLAS_CORETYPE").env_remove("OPENBLAS_L2_SIZE");
        let (script, cues, answers) = Server::piped(&mut python, REMEDY)?;
        let mut dask = Self { script, cues: Some(cues), answers: BufReader::new(answers) };
        match dask.answer()? {
            best if best.is_empty() => return Err(Missing(REMEDY).into()),
            best => eprintln!("Dask is fastest with {best}"),
        }
        Ok(dask)
    }

    fn answer(&mut self) -> Result<String> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        Ok(line.trim().into())
    }

    pub fn round(&mut self) -> Result<Sample> {
        self.cues.iter_mut().try_for_each(|cues| writeln!(cues))?;
        let took = Duration::from_nanos(self.answer()?.parse()?);
        Sample::of([took], took)
    }
}

/// At the end of its input the script stops its workers, which killing it would not.
impl Drop for Dask {
    fn drop(&mut self) {
        self.cues = None;
        self.script.wait();
    }
}
