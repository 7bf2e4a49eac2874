//! `linda drain`.

use std::collections::BTreeSet;
use std::slice;

use clap::Args;
use tuplespace::{Claim, Matcher, Space, Step, Template, Value};

use super::take::deliver;
use crate::client::{Connected, With, connected};
use crate::input;
use crate::locks::{self, Lock};
use crate::output::{Exit, Outcome, say};

/// As many as one step can claim, beside two other guards.
const BATCH: usize = 62;

/// How many of the locks that it has spared it names.
const NAMED: usize = 5;

#[derive(Args)]
pub struct Options {
    /// What to match
    template: String,
    /// Take the matches that are delayed, or rest after a failure, instead
    #[arg(long)]
    delayed: bool,
}

struct Drain<'a> {
    link: &'a mut Connected,
    space: Space,
    template: Template,
    has_taken: bool,
}

pub async fn run(With { own, client }: With<Options>) -> Outcome {
    let template = input::template(&own.template)?;
    connected(client, async |link| {
        let mut drain = Drain { space: link.space.clone(), link, template, has_taken: false };
        let outcome = if own.delayed { drain.delayed().await } else { drain.visible().await };
        outcome.map_err(|exit| if drain.has_taken { exit.after_some_work() } else { exit })
    })
    .await
}

impl Drain<'_> {
    /// Returns whether there were any.
    async fn deliver(&mut self, claims: Vec<Claim>) -> Outcome<bool> {
        if !claims.is_empty() {
            deliver(self.link, &claims).await?;
            self.has_taken = true;
        }
        Ok(!claims.is_empty())
    }

    /// Claims and delivers by the first of `steps` that can run, and returns whether one could.
    async fn take(&mut self, steps: impl IntoIterator<Item = Step>) -> Outcome<bool> {
        let found = self.link.signals.interrupt(self.space.try_select(steps)).await?;
        self.deliver(found.map(tuplespace::Outcome::into_claims).unwrap_or_default()).await
    }

    async fn delayed(&mut self) -> Outcome {
        let mut from = 0;
        loop {
            let (page, next) = self
                .link
                .signals
                .interrupt(self.space.read_delayed(&self.template, from, 64))
                .await?;
            if !page.is_empty() {
                let claims = self
                    .link
                    .signals
                    .interrupt(self.space.claim_delayed(&self.template, from))
                    .await?;
                self.deliver(claims).await?;
            }
            match next {
                0 => return Ok(()),
                next => from = next,
            }
        }
    }

    /// Even to claim a lock's tuples for a moment could give it a second holder.
    async fn visible(&mut self) -> Outcome {
        let spares_locks = self.template.fixes_tags() || self.space.partitions().is_some();
        let guards = if spares_locks { Step::new() } else { locks::none_exists() };
        let claim = |count| (0..count).fold(guards.clone(), |step, _| step.claim(&self.template));
        let batches = [BATCH, 8, 1].map(claim);
        loop {
            while self.take(batches.clone()).await? {}
            if spares_locks {
                return Ok(());
            }
            let (has_taken, spared) = self.pass_beside_locks().await?;
            if !has_taken && !self.remove_idle_locks().await? {
                tell(&spared);
                return Ok(());
            }
        }
    }

    /// Returns whether it took any, and the locks whose tuples it left.
    async fn pass_beside_locks(&mut self) -> Outcome<(bool, BTreeSet<String>)> {
        let (mut pages, mut has_taken, mut spared) =
            (self.space.pages(&self.template, BATCH), false, BTreeSet::new());
        while let Some(mut page) = self.link.signals.interrupt(pages.next_page()).await? {
            spared.extend(page.iter().filter_map(locks::name_of).map(String::from));
            page.retain(|tuple| !locks::is_part(tuple));
            let like = |tuple| {
                if locks::has_their_tag(tuple) {
                    tuple.into()
                } else {
                    locks::narrowed(&self.template, slice::from_ref(tuple))
                }
            };
            let alike = Vec::<Template>::from_iter(page.iter().map(like));
            // Somebody else may have taken one of them.
            let steps = [alike.iter().fold(Step::new(), Step::claim)]
                .into_iter()
                .chain(alike.iter().map(|one| Step::new().claim(one)));
            has_taken |= !page.is_empty() && self.take(steps).await?;
        }
        Ok((has_taken, spared))
    }

    /// A lock goes whole or not at all, and only one template matches all its tuples.
    async fn remove_idle_locks(&mut self) -> Outcome<bool> {
        if self.template != Template::any() {
            return Ok(false);
        }
        let mut has_removed = false;
        for lock in self.link.signals.interrupt(Lock::all(&self.space, Matcher::any())).await? {
            if let Some(tuples) =
                self.link.signals.interrupt(lock.remove_if_idle(&self.space)).await?
            {
                (has_removed, self.has_taken) = (true, true);
                self.link.printer.tuples(&tuples).await.map_err(Exit::after_some_work)?;
            }
        }
        Ok(has_removed)
    }
}

fn tell(spared: &BTreeSet<String>) {
    let mut names =
        Vec::from_iter(spared.iter().take(NAMED).map(|name| Value::from(name).to_string()));
    names.extend((spared.len() > NAMED).then(|| format!("and {} more", spared.len() - NAMED)));
    if !names.is_empty() {
        say(format_args!(
            "linda: spared the tuples of locks that may be in use: {}; `linda remove NAME` removes one",
            names.join(", ")
        ));
    }
}
