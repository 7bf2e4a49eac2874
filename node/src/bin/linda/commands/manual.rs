//! `linda completions` and `linda man`.

use std::fs;
use std::path::PathBuf;

use clap::Command;
use clap_complete::Shell;

use crate::output::{Exit, Outcome, Printer};

async fn print(text: &[u8]) -> Outcome {
    let mut printer = Printer::new(false).map_err(|error| Exit::cannot_print(&error))?;
    printer.text(&String::from_utf8_lossy(text)).await
}

pub async fn completions(mut linda: Command, shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut linda, "linda", &mut script);
    print(&script).await
}

pub async fn man(linda: Command, folder: Option<PathBuf>) -> Outcome {
    let Some(folder) = folder else {
        let mut page = Vec::new();
        clap_mangen::Man::new(linda).render(&mut page).map_err(Exit::not_applied)?;
        return print(&page).await;
    };
    fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(linda, &folder))
        .map_err(|error| Exit::bad_input(format!("cannot write to {folder:?}: {error}")))
}
