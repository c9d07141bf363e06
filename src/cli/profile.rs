//! `coldfork profile`.

#[derive(Debug, clap::Args)]
pub(super) struct Args {}

pub(super) fn run(args: Args) -> anyhow::Result<u8> {
    anyhow::bail!("profile is not built yet: {args:?}")
}
