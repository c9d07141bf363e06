//! `coldfork top`.

#[derive(Debug, clap::Args)]
pub(super) struct Args {}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    anyhow::bail!("top is not built yet: {args:?}")
}
