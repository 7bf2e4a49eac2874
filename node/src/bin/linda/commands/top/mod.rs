//! `linda top`: asking once a second, and keeping the terminal.

mod pane;
mod view;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use futures_util::future::join3;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tuplespace::{Error, Map, Report, Space, Tuple, Value};
use tuplespace_node::admin::Admin;

use self::view::Scroll;
use super::tags::{self, ByTag, Counts};
use crate::client::{self, Client, OVERTIME, connected};
use crate::output::{Exit, Outcome};

const INTERVAL: Duration = Duration::from_secs(1);

/// More than a terminal is wide.
const HISTORY: usize = 600;

/// What is known, as of the latest answers.
#[derive(Default)]
struct Picture {
    title: String,
    /// `None` until the first answer.
    members: Option<Vec<Tuple>>,
    report: Report,
    /// Without the dead jobs, which take longer to count.
    tags: ByTag<Counts>,
    omitted_tags: u64,
    dead: ByTag<u64>,
    /// Operations a second, latest first.
    rates: VecDeque<u64>,
    trouble: Option<String>,
}

struct Top {
    picture: RefCell<Picture>,
    changed: Notify,
}

impl Top {
    fn update(&self, change: impl FnOnce(&mut Picture)) {
        change(&mut self.picture.borrow_mut());
        self.changed.notify_one();
    }

    async fn follow_space(&self, space: &Space) {
        let mut before: Option<(Instant, u64)> = None;
        loop {
            let asking = async {
                Ok((space.status().await?, space.inspect().await?, tags::living(space).await?))
            };
            let answer = timeout(OVERTIME, asking).await;
            self.update(|picture| match answer.unwrap_or(Err(Error::Timeout)) {
                Ok((status, report, tags)) => {
                    let now = (Instant::now(), operations(&status).unwrap_or(0));
                    // A new leader counts from its own start.
                    if let Some((then, count)) =
                        before.replace(now).filter(|earlier| earlier.1 <= now.1)
                    {
                        let rate = (now.1 - count) as f64 / (now.0 - then).as_secs_f64();
                        picture.rates.push_front(rate.round() as u64);
                        picture.rates.truncate(HISTORY);
                    }
                    (picture.report, picture.trouble) = (report, None);
                    (picture.tags, picture.omitted_tags) = tags;
                }
                Err(error) => {
                    (picture.trouble, before) = (Some(format!("out of date: {error}")), None)
                }
            });
            sleep(INTERVAL).await;
        }
    }

    /// That means reading them all, so the more there are, the longer it waits.
    async fn follow_dead_jobs(&self, space: &Space) {
        loop {
            let began = Instant::now();
            if let Ok(dead) = tags::dead(space).await {
                self.update(|picture| picture.dead = dead);
            }
            sleep(INTERVAL.max(10 * began.elapsed()).min(60 * INTERVAL)).await;
        }
    }

    async fn follow_members(&self, admin: &Admin) {
        loop {
            let members = admin.status(false).await.ok();
            self.update(|picture| picture.members = members);
            sleep(INTERVAL).await;
        }
    }

    /// Draws whenever something has changed, until a key says to stop.
    async fn show(&self, terminal: &mut ratatui::DefaultTerminal) -> io::Result<()> {
        let (sender, mut events) = mpsc::unbounded_channel();
        std::thread::Builder::new().spawn(move || while sender.send(event::read()).is_ok() {})?;
        let mut scroll = Scroll::default();
        loop {
            terminal.draw(|frame| view::draw(frame, &self.picture.borrow(), &mut scroll))?;
            let event = tokio::select! {
                Some(event) = events.recv() => event?,
                () = self.changed.notified() => continue,
            };
            let Event::Key(key) = event else { continue };
            let is_interrupt =
                key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
            if is_interrupt || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) {
                return Ok(());
            }
            scroll.press(key.code);
        }
    }
}

fn operations(status: &[Tuple]) -> Option<u64> {
    match status.first()?.get::<&Map>(2).ok()?.get("operations")? {
        Value::Int(count) => Some(count.cast_unsigned()),
        _ => None,
    }
}

pub async fn run(options: Client) -> Outcome {
    if !io::stdout().is_terminal() {
        return Err(Exit::bad_input("top needs a terminal; `status` and `waiters` print the same"));
    }
    let (admin, title) = (client::admin(&options)?, format!("space {}", options.space));
    let top = Top {
        picture: RefCell::new(Picture { title, ..Picture::default() }),
        changed: Notify::new(),
    };
    connected(options, async |link| {
        let cannot_draw = |error| Exit::not_applied(format!("cannot use the terminal: {error}"));
        let mut terminal = ratatui::try_init().map_err(cannot_draw)?;
        let follow = join3(
            top.follow_space(&link.space),
            top.follow_dead_jobs(&link.space),
            top.follow_members(&admin),
        );
        let outcome = tokio::select! {
            shown = top.show(&mut terminal) => shown.map_err(cannot_draw),
            signal = link.signals.next() => Err(Exit::signalled(signal)),
            _ = follow => Ok(()),
        };
        _ = ratatui::try_restore();
        outcome
    })
    .await
}
