//! `coldfork report`.

#[derive(Debug, clap::Args)]
pub(super) struct Args {}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    anyhow::bail!("report is not built yet: {args:?}")
}
