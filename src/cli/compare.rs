//! `coldfork compare`.

#[derive(Debug, clap::Args)]
pub(super) struct Args {}

pub(super) fn run(
    args: Args,
    _: &clap::ArgMatches,
    _: Option<super::wsgi::Host>,
) -> anyhow::Result<()> {
    anyhow::bail!("compare is not built yet: {args:?}")
}
