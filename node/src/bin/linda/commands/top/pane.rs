//! A table that scrolls, and marks what it cuts.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Span;
use ratatui::widgets::{Block, Borders, Row, Table};

/// The title and the columns' names.
pub const HEAD: u16 = 2;

pub struct Pane<'a> {
    pub title: String,
    pub columns: &'a [(&'a str, Constraint)],
    pub len: usize,
    /// The cells of a row, and whether it is one to worry about.
    pub row: &'a dyn Fn(usize) -> (Vec<String>, bool),
}

/// Which rows of a pane are shown.
#[derive(Clone, Copy, Default)]
pub struct Window {
    pub first: usize,
    /// As it was last drawn.
    pub height: usize,
}

/// Ends in `…` if it is wider than `width`.
pub fn cut(text: &str, width: usize) -> String {
    if Span::raw(text).width() <= width {
        return text.into();
    }
    let mut left = width;
    let fits = |c: &char| {
        left = left.saturating_sub(Span::raw(&*c.encode_utf8(&mut [0; 4])).width());
        left > 0
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

impl Pane<'_> {
    pub fn draw(&self, frame: &mut Frame, area: Rect, window: &mut Window, has_focus: bool) {
        window.height = area.height.saturating_sub(HEAD).into();
        window.first = window.first.min(self.len.saturating_sub(window.height));
        let shown = window.first..self.len.min(window.first + window.height);
        let mut title = format!(" {} ", self.title);
        if shown.len() < self.len {
            let [above, below] = [(shown.start > 0, "↑"), (shown.end < self.len, "↓")]
                .map(|(has_more, mark)| if has_more { mark } else { "" });
            title +=
                &format!("({}-{} of {} {above}{below}) ", shown.start + 1, shown.end, self.len);
        }
        let widths = self.columns.iter().map(|(_, width)| *width);
        let places = Layout::horizontal(widths).spacing(1).split(area);
        let rows = shown.map(self.row).map(|(cells, is_alarming)| {
            let row = Row::new(
                cells.iter().zip(&*places).map(|(cell, place)| cut(cell, place.width.into())),
            );
            if is_alarming { row.red() } else { row }
        });
        let style = if has_focus { Style::new().reversed() } else { Style::new().bold() };
        let block = Block::new()
            .borders(Borders::TOP)
            .title(Span::styled(cut(&title, area.width.into()), style));
        let table = Table::new(rows, places.iter().map(|place| place.width));
        let names = Row::new(self.columns.iter().map(|(name, _)| *name)).dim();
        frame.render_widget(table.header(names).block(block), area);
    }
}
