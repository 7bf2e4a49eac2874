//! What `linda top` looks like.

use std::cmp::Reverse;
use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, RenderDirection, Row, Sparkline, Table};
use tuplespace::{Map, Tuple, Value};

use super::Picture;

/// From this width on, panes stand side by side.
const WIDE: u16 = 100;

/// More rows and columns than a terminal has.
const MOST: usize = 300;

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

fn table<'a, const N: usize>(
    title: String,
    columns: [(&'a str, Constraint); N],
    rows: impl Iterator<Item = Row<'a>>,
) -> Table<'a> {
    Table::new(rows.take(MOST), columns.map(|(_, width)| width))
        .header(Row::new(columns.map(|(name, _)| name)).dim())
        .block(Block::bordered().title(format!(" {title} ")))
}

fn member_row(member: &Tuple) -> Option<Row<'static>> {
    let (id, facts) = (member.get::<i64>(1).ok()?, member.get::<&Map>(2).ok()?);
    let fact = |name| match facts.get(name) {
        Some(Value::Str(text)) => plain(text),
        Some(Value::Int(number)) => number.to_string(),
        _ => String::new(),
    };
    let is_well = facts.get("trouble").is_none();
    let role = if is_well { fact("role") } else { "down".into() };
    let row = Row::new([id.to_string(), role, fact("lag"), fact("address")]);
    Some(if is_well { row } else { row.red() })
}

pub(super) fn draw(frame: &mut Frame, picture: &Picture) {
    let Picture { title, members, report, rates, trouble } = picture;
    let member_rows = Vec::from_iter(members.iter().flatten().filter_map(member_row));
    let [head, members_at, rates_at, tags_at, waiters_at, claims_at] =
        places(frame.area(), member_rows.len() as u16);

    let cycles = report.cycles();
    let alarm = trouble
        .as_deref()
        .map(plain)
        .or((!cycles.is_empty()).then(|| format!("wait cycles: {}", cycles.len())));
    let alarm = alarm.map_or("q quits".dim(), |alarm| alarm.red().bold());
    frame.render_widget(Line::from(vec![format!("linda top, {title}  ").bold(), alarm]), head);

    let name = match members {
        Some(members) if members.is_empty() => "One node in memory",
        Some(_) => "Members",
        None => "Members: no answer yet",
    };
    let columns =
        [("id", Length(3)), ("role", Length(8)), ("lag", Length(6)), ("address", Fill(1))];
    frame.render_widget(table(name.into(), columns, member_rows.into_iter()), members_at);

    let shown = Vec::from_iter(rates.iter().copied().take(rates_at.width.saturating_sub(2).into()));
    let [now, peak] = [shown.first(), shown.iter().max()].map(|rate| rate.copied().unwrap_or(0));
    let block = Block::bordered().title(format!(" Operations: {now}/s, peak {peak}/s "));
    let history = Sparkline::default().data(shown).direction(RenderDirection::RightToLeft);
    frame.render_widget(history.block(block).style(Style::new().cyan()), rates_at);

    let mut tags = Vec::from_iter(&report.tags);
    tags.sort_by_key(|(_, count)| Reverse(**count));
    let rows = tags.into_iter().map(|(tag, count)| {
        Row::new([count.to_string(), tag.as_deref().map_or("(none)".into(), plain)])
    });
    let name = total("Tuples", report.tags.values().sum(), report.omitted_tags);
    frame.render_widget(table(name, [("count", Length(8)), ("tag", Fill(1))], rows), tags_at);

    let who = |label: &Option<String>| plain(label.as_deref().unwrap_or_default());
    let columns = |what| [("age", Length(4)), ("who", Fill(2)), (what, Fill(3))];
    // A call with no template only sleeps, or awaits the loss of what it holds.
    let waiting = report.waiters.iter().filter(|waiter| !waiter.templates.is_empty());
    let rows = waiting.clone().map(|waiter| {
        let row = Row::new([age(waiter.waited), who(&waiter.label), plain(&waiter.description)]);
        if cycles.iter().flatten().any(|member| std::ptr::eq(*member, waiter)) {
            row.red()
        } else {
            row
        }
    });
    frame.render_widget(
        table(total("Waiters", waiting.count(), report.omitted_waiters), columns("waits to"), rows),
        waiters_at,
    );

    let rows = report.claims.iter().map(|claim| {
        Row::new([age(claim.held), who(&claim.label), plain(&claim.tuple.to_string())])
    });
    frame.render_widget(
        table(total("Claims", report.claims.len(), report.omitted_claims), columns("holds"), rows),
        claims_at,
    );
}

fn places(area: Rect, members: u16) -> [Rect; 6] {
    if area.width < WIDE {
        return Layout::vertical([
            Length(1),
            Length(3 + members),
            Length(4),
            Fill(1),
            Fill(1),
            Fill(1),
        ])
        .areas(area);
    }
    let [head, upper, lower] =
        Layout::vertical([Length(1), Length(3 + members.max(4)), Fill(1)]).areas(area);
    let halves = Layout::horizontal([Length(44), Fill(1)]);
    let ([members, rates], [tags, calls]) = (halves.areas(upper), halves.areas(lower));
    let [waiters, claims] = Layout::vertical([Fill(1); 2]).areas(calls);
    [head, members, rates, tags, waiters, claims]
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use tuplespace::{Space, Wait, template, tuple};

    use super::*;

    #[test]
    fn it_draws_at_any_size_and_shows_control_characters_as_text() {
        const ODD: &str = "a\u{1b}[2J\u{9b}\n";
        let space = Space::new().labelled(ODD);
        space.out_all([tuple![ODD], tuple![ODD]]).wait().unwrap();
        let _claim = space.claim(template![ODD]).wait().unwrap();
        let picture = Picture {
            report: space.inspect().wait().unwrap(),
            rates: [3, 9].into(),
            ..Picture::default()
        };
        for (width, height) in [(0, 0), (1, 1), (7, 3), (40, 12), (80, 24), (100, 5), (200, 50)] {
            let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
            let drawn = terminal.draw(|frame| draw(frame, &picture)).unwrap();
            let text = String::from_iter(drawn.buffer.content.iter().map(|cell| cell.symbol()));
            assert!(!text.contains(char::is_control));
            assert!(
                height < 24
                    || text.matches(r"a\u001b[2J").count() == 3 && text.contains("3/s, peak 9/s")
            );
        }
    }
}
