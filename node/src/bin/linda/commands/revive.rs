//! `linda revive`.

use tuplespace::{Error, Tuple, template};

use super::work::DEAD;
use crate::client::{Connected, Optional, With, connected};
use crate::input;
use crate::output::Outcome;

/// Puts back as many dead letters as there were at its start, since they may die again.
pub async fn run(With { own, client }: With<Optional>) -> Outcome {
    let letters = template![DEAD, input::template(&own.template)?, ?str];
    connected(client, async |Connected { space, printer, signals }| {
        let mut revived = 0;
        let revive_all = async {
            for _ in 0..space.count(&letters).await? {
                let Some(letter) = space.try_claim(&letters).await? else { break };
                let job: Tuple = letter.tuple().get(1)?;
                letter.complete([job]).await?;
                revived += 1;
            }
            Ok::<_, Error>(())
        };
        let outcome = signals.interrupt(revive_all).await;
        outcome.map_err(|exit| if revived > 0 { exit.after_some_work() } else { exit })?;
        printer.text(&format!("{revived}\n")).await
    })
    .await
}
