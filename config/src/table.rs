//! The form of a table that says what becomes of each setting of another server's.

use anyhow::{Context, bail};
use clap::Command;

use crate::outcome::{Conversion, Outcome, Warnings, flag, limit, nothing, repeated};
use crate::setting::Given;

pub(super) struct Table(pub(super) &'static [Entry]);

pub(super) struct Entry {
    pub(super) name: &'static str,
    /// Its flags where they are not ours too: apart by spaces, with `=` after one that takes a
    /// value, and then `+` if it can be repeated.
    flags: &'static str,
    pub(super) rule: Rule,
    /// What gunicorn's hooks read if nothing has set it, as JSON. A setting of ours shows its value.
    pub(super) default: &'static str,
}

pub(super) enum Rule {
    /// This flag of ours means the same.
    Same(&'static str),
    /// The same, for a list that is a value even when it is empty, as one that trusts nobody is.
    List(&'static str),
    /// The same, for a [`limit`] with the least and the most that ours can be.
    Limit(&'static str, u64, u64),
    /// With what to use in its place, for someone who writes our own flags or keys.
    Converted(Conversion, &'static str),
    /// Together they make one `--bind`.
    Address,
    /// The Python package honours it. With what to use in its place.
    InPython(&'static str),
    /// It calls it, with these parameters.
    Hook(&'static str),
    /// With the reason why that is harmless.
    Ignored(&'static str),
    /// These values ask for nothing. Any other is refused, with the advice.
    Only(&'static [&'static str], &'static str),
}

pub(super) const IN_ITS_FILE: &str =
    "for a Python app, set it in a gunicorn file, and name that with -c";

pub(super) const fn entry(name: &'static str, flags: &'static str, rule: Rule) -> Entry {
    Entry { name, flags, rule, default: "null" }
}

impl Table {
    pub(super) fn by_name(&self, name: &str) -> Option<&'static Entry> {
        self.0.iter().find(|entry| entry.name == name)
    }

    /// Also returns whether the flag takes a value.
    pub(super) fn by_flag(&self, flag: &str) -> Option<(&'static Entry, bool)> {
        self.0.iter().find_map(|entry| {
            let known =
                entry.flags.split(' ').find(|it| it.trim_end_matches(['=', '+']) == flag)?;
            Some((entry, known.contains('=')))
        })
    }
}

impl Entry {
    pub(super) const fn or(self, default: &'static str) -> Self {
        Self { default, ..self }
    }

    pub(super) fn is_repeatable(&self) -> bool {
        self.flags.ends_with('+')
    }

    /// What to do instead of setting it. Our own name for it comes after `dashes`.
    pub(super) fn advice(&self, dashes: &str) -> String {
        match self.rule {
            Rule::Same(own) | Rule::List(own) | Rule::Limit(own, ..) => {
                format!("use {dashes}{own}")
            }
            Rule::Converted(_, advice) | Rule::InPython(advice) | Rule::Only(_, advice) => {
                advice.into()
            }
            Rule::Address => "use bind, with HOST:PORT, unix:PATH or fd://N".into(),
            Rule::Hook(_) => IN_ITS_FILE.into(),
            Rule::Ignored(reason) => format!("leave it out: {reason}"),
        }
    }

    /// The settings of ours that its `values`, which were given at `place`, come to.
    pub(super) fn translate<'c>(
        &self,
        command: &'c Command,
        values: &[String],
        place: &str,
        warnings: &mut Warnings,
    ) -> anyhow::Result<Vec<Given<'c>>> {
        let Outcome { flags, warning } =
            self.apply(values).with_context(|| format!("cannot use {place}"))?;
        warnings.extend(warning.map(|(text, help)| (format!("{place}: {text}"), help.into())));
        flags.into_iter().map(|(flag, values)| Given::named(command, flag, values, place)).collect()
    }

    pub(super) fn apply(&self, values: &[String]) -> anyhow::Result<Outcome> {
        let text = values.join(",");
        match self.rule {
            Rule::Same(own) => repeated(own, values.to_vec()),
            Rule::List(own) => flag(own, text),
            Rule::Limit(own, least, most) => flag(own, limit(values, least, most)?),
            Rule::Converted(convert, _) => convert(values),
            Rule::Address | Rule::InPython(_) | Rule::Hook(_) | Rule::Ignored(_) => nothing(),
            Rule::Only(harmless, _) if harmless.contains(&&*text.to_lowercase()) => nothing(),
            Rule::Only(_, advice) => bail!("coldfork does not have it\nhelp: {advice}"),
        }
    }
}
