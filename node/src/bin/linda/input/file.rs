//! A file of tuples or jobs. All of it is checked before any is used.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;
use tuplespace::{Kind, Tuple, tuple};

use super::Spool;
use super::encoding::Decoded;
use super::flaw::Flaw;
use super::json::Documents;
use super::lines::Lines;
use super::table::Table;
use crate::output::{Exit, Outcome, progress, say};

#[derive(Args)]
#[command(next_help_heading = "Reading a file")]
pub struct Reading {
    /// With --tag, what the file has [default: by its extension, or else lines]
    #[arg(long, requires_all = ["file", "tag"])]
    format: Option<Format>,
    /// A CSV row gives ("T", "cell", ...), and not ("T", {column: "cell"})
    #[arg(long, requires_all = ["file", "tag"])]
    no_header: bool,
    /// What stands between a CSV row's cells, such as ';' or tab [default: found out]
    #[arg(long, value_name = "CHAR", value_parser = delimiter, requires_all = ["file", "tag"])]
    delimiter: Option<u8>,
    /// How many lines stand above a CSV file's table [default: found out]
    #[arg(long, value_name = "N", requires_all = ["file", "tag"])]
    skip: Option<usize>,
    /// Each line ends in a NUL byte, as from `find -print0`
    #[arg(long, short = '0', requires_all = ["file", "tag"], conflicts_with_all = ["format", "no_header", "delimiter", "skip"])]
    null: bool,
    /// The file has an array of tuples, each of which is put
    #[arg(long, requires = "file", conflicts_with = "tag")]
    split: bool,
    /// That of a file which is neither UTF-8 nor UTF-16, such as latin1 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = encoding, requires = "file")]
    encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Lines,
    Csv,
    Json,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [one] if !b"\"\r\n".contains(one) => Ok(*one),
        _ => Err("expected one ASCII character, or tab"),
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let spellings = [name, &name.replace(['-', '_'], ""), &name.replace('_', "-")];
    let known =
        spellings.iter().find_map(|name| Encoding::for_label_no_replacement(name.as_bytes()));
    known.ok_or("expected a name such as windows-1252, latin1 or shift_jis")
}

pub fn name_of(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { format!("{path:?}") }
}

pub fn refusal(path: &Path, flaw: &Flaw) -> Exit {
    Exit::bad_input(format!("{}: {}", name_of(path), flaw.explain("; nothing was stored")))
}

impl Reading {
    /// With a `tag`, the file has the jobs' contents, and otherwise whole tuples.
    pub fn load(&self, path: &Path, tag: Option<&str>, spool: &mut Spool) -> Outcome {
        let mut load = || {
            let input = Decoded::new(open(path)?, self.encoding, self.null)?;
            match tag {
                Some(tag) => self.load_jobs(input, path, tag, spool),
                None if self.split => Documents::new(input).split(spool),
                None => load_tuples(input, spool),
            }
        };
        load().map_err(|flaw| refusal(path, &flaw))
    }

    fn load_jobs(
        &self,
        input: impl BufRead,
        path: &Path,
        tag: &str,
        spool: &mut Spool,
    ) -> Result<(), Flaw> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_table = self.no_header || self.delimiter.is_some() || self.skip.is_some();
        let format = self.format.unwrap_or(match &extension[..] {
            _ if self.null => Format::Lines,
            "csv" | "tsv" => Format::Csv,
            "json" | "jsonl" | "ndjson" => Format::Json,
            _ => Format::Lines,
        });
        match format {
            Format::Csv => {
                let usual = if extension == "tsv" { b'\t' } else { b',' };
                Table {
                    has_header: !self.no_header,
                    skip: self.skip,
                    delimiter: self.delimiter,
                    usual,
                }
                .load(input, tag, spool)
            }
            _ if is_table => {
                Err("--no-header, --delimiter and --skip are for CSV; give --format csv"
                    .to_string()
                    .into())
            }
            Format::Json => {
                if Documents::new(input).load(tag, spool)?
                    && ["jsonl", "ndjson"].contains(&&extension[..])
                {
                    say(
                        "linda: warning: the file has only one array, so each of its elements is a job",
                    );
                }
                Ok(())
            }
            Format::Lines => {
                let lines = Lines::new(input, if self.null { 0 } else { b'\n' });
                lines.each_text(|line, text| {
                    if spool.len() == 0 && self.format.is_none() && looks_like_json(&text) {
                        say("linda: warning: this looks like JSON, and is loaded as lines; give --format json or --format lines");
                    }
                    spool.put(line, &tuple![tag, text])
                })
            }
        }
    }
}

fn looks_like_json(line: &str) -> bool {
    matches!(line, "[" | "{") || ["{\"", "[{", "[\""].iter().any(|start| line.starts_with(start))
}

fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    let file = File::open(path)?;
    Ok(Box::new(progress::reading(file.metadata()?.len()).wrap_read(file)))
}

fn load_tuples(input: impl BufRead, spool: &mut Spool) -> Result<(), Flaw> {
    let mut advice = None;
    let loaded = Lines::new(input, b'\n').each_tuple(|line, tuple| {
        advice = advice_on_sole(&tuple).filter(|_| spool.len() == 0);
        spool.put(line, &tuple)
    });
    if let (Some(advice), Ok(())) = (advice, &loaded) {
        say(format_args!("linda: warning: the file is one list, and so one tuple; {advice}"));
    }
    loaded
}

/// A file that is one tuple of these kinds was more likely meant as a list of jobs.
fn advice_on_sole(tuple: &Tuple) -> Option<&'static str> {
    let are_all =
        |kind| !tuple.is_empty() && tuple.fields().iter().all(|field| field.kind() == kind);
    if are_all(Kind::Tuple) {
        return Some("to put each element, give --split");
    }
    are_all(Kind::Map).then_some("to put each element as a job, give --tag NAME --format json")
}
