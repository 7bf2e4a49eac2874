//! `linda completions` and `linda man`.

use std::fs;
use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::args::Command;
use crate::exit::{Exit, Outcome};
use crate::terminal::Printer;

async fn print(text: &[u8]) -> Outcome {
    let mut printer = Printer::new(false).map_err(|error| Exit::cannot_print(&error))?;
    printer.text(&String::from_utf8_lossy(text)).await
}

pub async fn completions(shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "linda", &mut script);
    print(&script).await
}

pub async fn man(folder: Option<PathBuf>) -> Outcome {
    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(Command::command()).render(&mut page).map_err(Exit::not_applied)?;
        return print(&page).await;
    };
    fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(Command::command(), &folder))
        .map_err(|error| Exit::bad_input(format!("cannot write to {folder:?}: {error}")))
}
