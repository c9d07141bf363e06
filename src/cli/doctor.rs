//! `coldfork doctor`.

#[derive(Debug, clap::Args)]
pub(super) struct Args {}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    anyhow::bail!("doctor is not built yet: {args:?}")
}
