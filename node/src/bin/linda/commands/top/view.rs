//! What `linda top` looks like.

use std::cmp::Reverse;
use std::time::Duration;

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, RenderDirection, Sparkline};
use tuplespace::{ClaimInfo, FromValue, Map, Report, Tuple, Value, WaiterInfo};

use super::Picture;
use super::pane::{HEAD, Pane, Window, cut};
use crate::commands::tags::{self, Counts};
use crate::locks;

/// More columns than a terminal has.
const MOST: usize = 600;

/// Which of the tags, waiters and claims the keys move, and what each shows.
#[derive(Default)]
pub struct Scroll {
    focus: usize,
    windows: [Window; 3],
}

impl Scroll {
    pub fn press(&mut self, key: KeyCode) {
        let (panes, Window { first, height }) = (self.windows.len(), &mut self.windows[self.focus]);
        match key {
            KeyCode::Tab | KeyCode::Right => self.focus = (self.focus + 1) % panes,
            KeyCode::BackTab | KeyCode::Left => self.focus = (self.focus + panes - 1) % panes,
            KeyCode::Down | KeyCode::Char('j') => *first = first.saturating_add(1),
            KeyCode::Up | KeyCode::Char('k') => *first = first.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => *first = first.saturating_add(*height),
            KeyCode::PageUp => *first = first.saturating_sub(*height),
            KeyCode::Home | KeyCode::Char('g') => *first = 0,
            KeyCode::End | KeyCode::Char('G') => *first = usize::MAX,
            _ => {}
        }
    }
}

/// The start of a user's text, with nothing in it that a terminal would act on.
fn plain(text: &str) -> String {
    let quoted = Value::from(&text[..text.floor_char_boundary(MOST)]).to_string();
    quoted[1..quoted.len() - 1].replace("\\\"", "\"").replace("\\\\", "\\")
}

fn age(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..100 => format!("{seconds}s"),
        seconds @ ..6000 => format!("{}m", seconds / 60),
        seconds @ ..360_000 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// A pane's title, which says if the report has left some out.
fn total(what: &str, count: usize, omitted: usize) -> String {
    format!("{what}: {}{count}", if omitted > 0 { "over " } else { "" })
}

fn group_row(group: &Tuple) -> Option<(Vec<String>, bool)> {
    let (name, facts) = (plain(group.get(1).ok()?), group.get::<&Map>(2).ok()?);
    let count = |name| u64::from_value(facts.get(name)?).ok();
    let Some((used, most)) = count("memory_bytes").zip(count("max_memory_bytes")) else {
        return Some((vec![name, "down".into(), String::new(), String::new()], true));
    };
    let memory = format!("{}%", used / (most / 100).max(1));
    Some((vec![name, memory, count("spaces")?.to_string(), count("tuples")?.to_string()], false))
}

fn member_row(member: &Tuple) -> Option<(Vec<String>, bool)> {
    let (id, facts) = (member.get::<i64>(1).ok()?, member.get::<&Map>(2).ok()?);
    let fact = |name| match facts.get(name) {
        Some(Value::Str(text)) => plain(text),
        Some(Value::Int(number)) => number.to_string(),
        _ => String::new(),
    };
    let is_down = facts.get("trouble").is_some();
    let role = if is_down { "down".into() } else { fact("role") };
    Some((vec![id.to_string(), role, fact("lag"), fact("address")], is_down))
}

fn who(label: &Option<String>) -> String {
    plain(label.as_deref().unwrap_or_default())
}

fn claim_row(claim: &ClaimInfo) -> (Vec<String>, bool) {
    let what = match locks::holding(&claim.tuple) {
        Some((name, way)) => format!("lock {name}, {way}"),
        None => claim.tuple.to_string(),
    };
    (vec![age(claim.held), who(&claim.label), plain(&what)], false)
}

pub(super) fn draw(frame: &mut Frame, picture: &Picture, scroll: &mut Scroll) {
    let lines = |tag| picture.members.iter().flatten().filter(move |line| line.tag() == Some(tag));
    let has_groups = lines("group").next().is_some();
    let mut members: Vec<_> = if has_groups {
        lines("group").filter_map(group_row).collect()
    } else {
        lines("member").filter_map(member_row).collect()
    };
    // There may be more groups than lines for them.
    members.sort_by_key(|(_, is_down)| !(has_groups && *is_down));
    let upper = Length(HEAD + members.len().clamp(1, 7) as u16);
    let [head, upper, lower] = Layout::vertical([Length(1), upper, Fill(1)]).areas(frame.area());
    let [members_at, rates_at] = Layout::horizontal([Length(44), Fill(1)]).spacing(1).areas(upper);
    let cycles = picture.report.cycles();
    draw_head(frame, head, picture, cycles.len());

    let title = match &picture.members {
        Some(_) if has_groups => "Groups",
        Some(_) if members.is_empty() => "One node in memory",
        Some(_) => "Members",
        None => "Members: no answer yet",
    };
    let columns = &if has_groups {
        [("name", Fill(1)), ("memory", Length(6)), ("spaces", Length(6)), ("tuples", Length(11))]
    } else {
        [("id", Length(3)), ("role", Length(8)), ("lag", Length(6)), ("address", Fill(1))]
    };
    let pane = Pane {
        title: title.into(),
        columns,
        len: members.len(),
        row: &|index| members[index].clone(),
    };
    pane.draw(frame, members_at, &mut Window::default(), false);

    let shown = Vec::from_iter(picture.rates.iter().copied().take(rates_at.width.into()));
    let [now, peak] = [shown.first(), shown.iter().max()].map(|rate| rate.copied().unwrap_or(0));
    let title = cut(&format!(" Calls: {now}/s, peak {peak}/s "), rates_at.width.into());
    let history = Sparkline::default().data(shown).direction(RenderDirection::RightToLeft);
    let block = Block::new().borders(Borders::TOP).title(title.bold());
    frame.render_widget(history.block(block).style(Style::new().cyan()), rates_at);

    draw_lists(frame, lower, picture, &cycles.concat(), scroll);
}

fn draw_head(frame: &mut Frame, area: Rect, picture: &Picture, cycles: usize) {
    let title = format!("linda top, {}  ", cut(&picture.title, 26));
    let alarm = picture
        .trouble
        .as_deref()
        .map(plain)
        .or((cycles > 0).then(|| format!("wait cycles: {cycles}")));
    let note =
        |text: &str| cut(text, usize::from(area.width).saturating_sub(title.chars().count()));
    let note = alarm
        .map_or(note("Tab and arrows scroll, q quits").dim(), |alarm| note(&alarm).red().bold());
    frame.render_widget(Line::from(vec![title.clone().bold(), note]), area);
}

fn draw_lists(
    frame: &mut Frame,
    area: Rect,
    picture: &Picture,
    in_cycles: &[&WaiterInfo],
    scroll: &mut Scroll,
) {
    let Report { waiters, claims, omitted_waiters, omitted_claims, .. } = &picture.report;
    let mut tags = picture.tags.clone();
    tags::add_dead(&mut tags, &picture.dead);
    let mut tags = Vec::from_iter(tags);
    tags.sort_by_key(|(_, counts)| Reverse((counts.dead > 0, counts.all().iter().sum::<u64>())));
    let sum = |count: fn(&Counts) -> u64| tags.iter().map(|(_, counts)| count(counts)).sum::<u64>();
    let ready = total("Tuples", sum(|counts| counts.ready) as usize, picture.omitted_tags as usize);
    let tags = Pane {
        title: format!(
            "{ready} ready, {} delayed, {} dead",
            sum(|counts| counts.delayed),
            sum(|counts| counts.dead)
        ),
        columns: &[
            ("tag", Fill(1)),
            ("ready", Length(9)),
            ("claimed", Length(9)),
            ("delayed", Length(9)),
            ("dead", Length(9)),
        ],
        len: tags.len(),
        row: &|index| {
            let (tag, counts) = &tags[index];
            let cells = [tag.as_deref().map_or("(none)".into(), plain)]
                .into_iter()
                .chain(counts.all().map(|count| count.to_string()));
            (cells.collect(), counts.dead > 0)
        },
    };

    let columns = |what| [("age", Length(4)), ("who", Fill(2)), (what, Fill(3))];
    // A call with no template only sleeps, or awaits the loss of what it holds.
    let waiters = Vec::from_iter(waiters.iter().filter(|waiter| !waiter.templates.is_empty()));
    let waiters = Pane {
        title: total("Waiters", waiters.len(), *omitted_waiters),
        columns: &columns("waits to"),
        len: waiters.len(),
        row: &|index| {
            let waiter = waiters[index];
            let is_in_cycle = in_cycles.iter().any(|member| std::ptr::eq(*member, waiter));
            (vec![age(waiter.waited), who(&waiter.label), plain(&waiter.description)], is_in_cycle)
        },
    };

    // Resting tuples come last.
    let (held, has_all) =
        (locks::telling(claims), claims.last().is_some_and(ClaimInfo::is_resting));
    let claims = Pane {
        title: total("Claims", held.len(), if has_all { 0 } else { *omitted_claims }),
        columns: &columns("holds"),
        len: held.len(),
        row: &|index| claim_row(held[index]),
    };

    let panes = [tags, waiters, claims];
    let heights = share(area.height, panes.each_ref().map(|pane| pane.len));
    let areas = Layout::vertical(heights.map(Length)).areas::<3>(area);
    for (index, (pane, area)) in panes.iter().zip(areas).enumerate() {
        pane.draw(frame, area, &mut scroll.windows[index], index == scroll.focus);
    }
}

/// Deals out the lines, one at a time, to the panes that have rows left.
fn share(height: u16, rows: [usize; 3]) -> [u16; 3] {
    let mut heights = [HEAD; 3];
    for _ in 3 * HEAD..height {
        let wanting = (0..3).filter(|pane| usize::from(heights[*pane] - HEAD) < rows[*pane]);
        let Some(least) = wanting.min_by_key(|pane| heights[*pane]) else { break };
        heights[least] += 1;
    }
    heights
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use tuplespace::{Space, Wait, template, tuple};

    use super::*;

    #[test]
    fn at_80_by_24_it_shows_delayed_and_dead_jobs_scrolls_and_marks_what_it_cuts() {
        let space = Space::new();
        space
            .out_all((0..40).map(|n| tuple![format!("tag{n:02}"), "long ".repeat(20)]))
            .wait()
            .unwrap();
        space.out(tuple!["dead", ("mail", 1), "no"]).wait().unwrap();
        space.out_all([("mail", 2), ("mail", 3)]).delay(Duration::MAX).wait().unwrap();
        let _claim = space.claim(template!["tag00", _]).wait().unwrap();
        let picture = Picture {
            members: Some(vec![tuple!["member", 1, Map::default()]; 3]),
            report: space.inspect().wait().unwrap(),
            tags: tags::living(&space).wait().unwrap().0,
            dead: tags::dead(&space).wait().unwrap(),
            ..Picture::default()
        };
        let (mut terminal, mut scroll) =
            (Terminal::new(TestBackend::new(80, 24)).unwrap(), Scroll::default());
        let mut after = |key| {
            scroll.press(key);
            let drawn = terminal.draw(|frame| draw(frame, &picture, &mut scroll)).unwrap();
            let text = String::from_iter(drawn.buffer.content.iter().map(|cell| cell.symbol()));
            Vec::from_iter(text.split_whitespace()).join(" ")
        };
        let screens = [KeyCode::Home, KeyCode::Down, KeyCode::End, KeyCode::PageUp].map(&mut after);
        let wanted = [
            &["2 delayed, 1 dead (1-11 of 41 ↓)", "mail 0 0 2 1", "…"][..],
            &["(2-12 of 41 ↑↓)"],
            &["(31-41 of 41 ↑)", "tag39"],
            &["(20-30 of"],
        ];
        for (screen, wanted) in screens.iter().zip(wanted) {
            assert!(wanted.iter().all(|words| screen.contains(words)), "{wanted:?} in {screen}");
        }
    }

    #[test]
    fn a_deployment_shows_its_groups_with_those_that_are_down_first() {
        let facts =
            [("memory_bytes", 250), ("max_memory_bytes", 1000), ("spaces", 2), ("tuples", 7)];
        let home = tuple!["group", "home", Map::from_iter(facts)];
        let lines = vec![
            home,
            tuple!["member", 1, Map::default()],
            tuple!["group", "east", Map::default()],
        ];
        let picture = Picture { members: Some(lines), ..Picture::default() };
        let mut terminal = Terminal::new(TestBackend::new(80, 24)).unwrap();
        let drawn = terminal.draw(|frame| draw(frame, &picture, &mut Scroll::default())).unwrap();
        let text = String::from_iter(drawn.buffer.content.iter().map(|cell| cell.symbol()));
        let text = Vec::from_iter(text.split_whitespace()).join(" ");
        assert!(text.contains("Groups") && text.contains("east down home 25% 2 7"), "{text}");
    }

    #[test]
    fn it_draws_at_any_size_and_shows_control_characters_as_text() {
        const ODD: &str = "a\u{1b}[2J\u{9b}\n";
        let space = Space::new().labelled(ODD);
        space.out_all([tuple![ODD], tuple![ODD]]).wait().unwrap();
        let _claim = space.claim(template![ODD]).wait().unwrap();
        let picture = Picture {
            report: space.inspect().wait().unwrap(),
            tags: tags::living(&space).wait().unwrap().0,
            rates: [3, 9].into(),
            ..Picture::default()
        };
        for (width, height) in [(0, 0), (1, 1), (7, 3), (40, 12), (80, 24), (100, 5), (200, 50)] {
            let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
            let drawn =
                terminal.draw(|frame| draw(frame, &picture, &mut Scroll::default())).unwrap();
            let text = String::from_iter(drawn.buffer.content.iter().map(|cell| cell.symbol()));
            assert!(!text.contains(char::is_control));
            assert!(
                height < 24
                    || text.matches(r"a\u001b[2J").count() == 3 && text.contains("3/s, peak 9/s")
            );
        }
    }
}
