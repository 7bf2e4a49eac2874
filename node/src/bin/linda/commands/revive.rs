//! `linda revive`.

use tuplespace::Error;
use tuplespace::patterns::queue::DeadLetters;

use crate::client::{Connected, Optional, With, connected};
use crate::input;
use crate::output::{Outcome, say};

/// Puts back as many dead letters as there were at its start, since they may die again.
pub async fn run(With { own, client }: With<Optional>) -> Outcome {
    let jobs = input::template(&own.template)?;
    connected(client, async |Connected { space, printer, signals }| {
        let (letters, mut revived) = (DeadLetters::of(space, jobs), 0);
        let revive_all = async {
            let wanted = space.count(letters.template()).await?;
            while let more @ 1.. = letters.revive_some(wanted - revived).await? {
                revived += more;
            }
            Ok::<_, Error>(())
        };
        let outcome = signals.interrupt(revive_all).await;
        outcome.map_err(|exit| if revived > 0 { exit.after_some_work() } else { exit })?;
        if revived == 0 && own.template.contains("\"dead\"") {
            say("linda: the template is for the jobs themselves; with none, all are revived");
        }
        printer.text(&format!("{revived}\n")).await
    })
    .await
}
