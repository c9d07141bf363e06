//! The terminal, taken over until this is dropped.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::Print;
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{execute, queue};
use signal_hook::consts::{SIGINT, SIGTERM};

/// How soon a signal is noticed.
const GLANCE: Duration = Duration::from_millis(100);

pub(super) struct Screen {
    /// To die of a signal would leave the terminal raw.
    signalled: Arc<AtomicBool>,
}

impl Screen {
    pub(super) fn take() -> io::Result<Self> {
        let screen = Self { signalled: Arc::default() };
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, screen.signalled.clone())?;
        }
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen, Hide)?;
        Ok(screen)
    }

    /// Shows the lines that `fit` gives for the screen's columns and rows. Returns whether the
    /// user is still there after `time`.
    pub(super) fn show_for(
        &self,
        time: Duration,
        fit: impl Fn(usize, usize) -> Vec<String>,
    ) -> io::Result<bool> {
        let began = Instant::now();
        draw(&fit)?;
        while let Some(left) = time.checked_sub(began.elapsed()) {
            match event::poll(left.min(GLANCE))?.then(event::read).transpose()? {
                Some(Event::Key(key)) if is_goodbye(key) => return Ok(false),
                Some(Event::Resize(..)) => draw(&fit)?,
                _ if self.signalled.load(Ordering::Relaxed) => return Ok(false),
                _ => {}
            }
        }
        Ok(true)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

fn draw(fit: impl Fn(usize, usize) -> Vec<String>) -> io::Result<()> {
    // A new pseudo-terminal has no size.
    let size = terminal::size().ok().filter(|&(columns, rows)| columns > 1 && rows > 0);
    let (columns, rows) = size.unwrap_or((80, 24));
    let mut frame = Vec::new();
    // The last column stays empty: to clear from there would erase it.
    for (row, line) in (0..rows).zip(fit(usize::from(columns) - 1, rows.into())) {
        queue!(frame, MoveTo(0, row), Print(line), Clear(ClearType::UntilNewLine))?;
    }
    queue!(frame, Clear(ClearType::FromCursorDown))?;
    io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
}

fn is_goodbye(key: KeyEvent) -> bool {
    let has_control = key.modifiers.contains(KeyModifiers::CONTROL);
    matches!(
        (key.code, has_control),
        (KeyCode::Char('q' | 'Q') | KeyCode::Esc, _) | (KeyCode::Char('c' | 'd'), true)
    )
}
