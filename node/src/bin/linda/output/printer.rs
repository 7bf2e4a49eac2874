//! Standard output.

use std::fmt::Display;
use std::io::{self, Write};

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tuplespace::Tuple;

use super::{Exit, Outcome, progress};

/// Tells the user something on standard error, which may be closed.
pub fn say(message: impl Display) {
    // In one write, since workers share it with their commands and each other.
    _ = progress::above_footer(|| io::stderr().write_all(format!("{message}\n").as_bytes()));
}

pub struct Printer {
    stdout: Box<dyn AsyncWrite + Unpin>,
    json: bool,
}

impl Printer {
    pub fn new(json: bool) -> io::Result<Self> {
        // The standard handle reports success for a descriptor that cannot be written.
        #[cfg(unix)]
        let stdout = {
            use std::os::fd::AsFd;
            tokio::fs::File::from_std(io::stdout().as_fd().try_clone_to_owned()?.into())
        };
        #[cfg(not(unix))]
        let stdout = tokio::io::stdout();
        Ok(Self { stdout: Box::new(stdout), json })
    }

    /// Once this returns, the text has left the process.
    pub async fn text(&mut self, text: &str) -> Outcome {
        let write = async {
            self.stdout.write_all(text.as_bytes()).await?;
            self.stdout.flush().await
        };
        write.await.map_err(|error| Exit::cannot_print(&error))
    }

    /// Prints one tuple a line.
    pub async fn tuples(&mut self, tuples: &[Tuple]) -> Outcome {
        for some in tuples.chunks(1024) {
            let line =
                |tuple: &Tuple| if self.json { tuple.to_json() } else { tuple.to_string() } + "\n";
            self.text(&String::from_iter(some.iter().map(line))).await?;
        }
        Ok(())
    }
}
