//! `linda status`.

use tuplespace::{Error, Tuple};

use crate::client::{self, Client, admin};
use crate::output::{Exit, Outcome, Printer};

/// The members are shown even without a leader, which is when they are most wanted.
pub async fn run(options: Client) -> Outcome {
    let (admin, connect) = (admin(&options)?, client::connect(&options)?);
    let mut printer = Printer::new(options.json).map_err(|error| Exit::cannot_print(&error))?;
    let spaces = async { connect.await?.status().await };
    let (spaces, members) = match tokio::join!(spaces, admin.status(true)) {
        // A node from before there were clusters does not know the question.
        (Ok(spaces), Err(Error::Denied(_))) => (Ok(spaces), Ok(Vec::new())),
        both => both,
    };
    // A deployment tells of the spaces of all its groups.
    let is_space = |line: &Tuple| line.tag() == Some("space");
    let has_spaces = members.iter().flatten().any(is_space);
    let own = spaces.iter().flatten().filter(|line| !(has_spaces && is_space(line)));
    let lines: Vec<Tuple> = own.chain(members.iter().flatten()).cloned().collect();
    printer.tuples(&lines).await?;
    Ok(spaces.and(members).map(drop)?)
}
