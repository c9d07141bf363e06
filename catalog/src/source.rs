//! Where the records come from.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::generator::Generator;
use crate::reader::{Fields, Key, Reader};

/// About 110 MiB of heap under `refcount`.
const DEFAULT_RECORDS: usize = 150_000;

/// Percent-encoding makes three bytes of one at most, so this fits the default `--max-uri-size`.
const LONGEST_REQUESTED_ID: usize = 2 << 10;

const STDIN: &str = "/dev/stdin";

const ID_FIELD: &str = "id";
const LINKS_FIELD: &str = "links";

/// The flags that choose the catalog's records.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "source")]
#[command(about = None, long_about = None, next_help_heading = "Catalog")]
pub struct Source {
    /// Serve this file's records: JSON Lines, an array, or an object around one; plain or gzip
    #[arg(long, value_name = "FILE")]
    pub data: Option<PathBuf>,

    /// Without --data, generate so many records [default: 150000, about 110 MiB of heap]
    #[arg(long, value_name = "N", conflicts_with = "data")]
    pub records: Option<usize>,

    /// The field that holds a record's id, a string or a number
    #[arg(long, value_name = "NAME", default_value = ID_FIELD)]
    pub id_field: String,

    /// The field that holds the ids of the records that a record links to
    #[arg(long, value_name = "NAME", default_value = LINKS_FIELD)]
    pub links_field: String,
}

impl Source {
    /// Checks what can be known without reading the file, which may be a pipe.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.id_field != self.links_field,
            "--id-field and --links-field are both {:?}\nhelp: name two different fields",
            self.id_field
        );
        match (&self.data, self.records) {
            (Some(path), _) => check_file(path).with_context(|| self.failure()),
            (None, Some(0)) => bail!("--records is 0\nhelp: generate at least one record"),
            (None, _) if self.id_field != ID_FIELD || self.links_field != LINKS_FIELD => bail!(
                "--id-field and --links-field do not apply to a generated catalog\n\
                 help: name the file that has those fields with --data"
            ),
            (None, _) => Ok(()),
        }
    }

    /// The flags that give another process the same source.
    pub fn to_args(&self) -> Vec<OsString> {
        let flag = |name: &str, value: OsString| [format!("--{name}=").into(), value];
        let flags = [
            self.data.clone().map(|path| flag("data", path.into())),
            self.records.map(|records| flag("records", records.to_string().into())),
            Some(flag("id-field", self.id_field.clone().into())),
            Some(flag("links-field", self.links_field.clone().into())),
        ];
        flags.into_iter().flatten().map(OsString::from_iter).collect()
    }

    /// The ids that a URL can name, in file order and not percent-encoded. It builds no heap.
    pub fn ids(&self) -> Result<Vec<String>> {
        let read = || {
            let (mut reader, mut ids) = (self.open(u64::MAX)?, Vec::new());
            while let Some(record) = reader.next_record()? {
                if let Key::Text(id) = record.key
                    && id.len() <= LONGEST_REQUESTED_ID
                {
                    ids.push(id.into_owned());
                }
            }
            anyhow::Ok(ids)
        };
        read().with_context(|| self.failure())
    }

    pub(crate) fn open(&self, room: u64) -> Result<Reader> {
        let fields = Fields { id: self.id_field.clone(), links: self.links_field.clone() };
        let Some(path) = &self.data else {
            return Reader::pipe(
                Generator::new(self.records.unwrap_or(DEFAULT_RECORDS)),
                fields,
                room,
            );
        };
        check_file(path)?;
        Reader::file(open_file(path)?, fields, room)
    }

    /// The outermost message of any error in reading.
    pub(crate) fn failure(&self) -> String {
        match &self.data {
            Some(path) => format!("cannot read records from {}", path.display()),
            None => "cannot generate the catalog".to_owned(),
        }
    }
}

fn resolve(path: &Path) -> &Path {
    if path.as_os_str() == "-" { Path::new(STDIN) } else { path }
}

fn open_file(path: &Path) -> Result<File> {
    match File::open(resolve(path)) {
        Ok(file) => Ok(file),
        // A socket cannot be opened by name, and neither can a pipe of the user before `--user`.
        Err(_) if resolve(path) == Path::new(STDIN) => {
            Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
        }
        Err(error) => bail!("{error}\nhelp: check that the user who runs the server may read it"),
    }
}

fn check_file(path: &Path) -> Result<()> {
    let help = "help: give --data a file of JSON records, or leave it out to generate some";
    let metadata = resolve(path).metadata().map_err(|error| anyhow!("{error}\n{help}"))?;
    ensure!(!metadata.is_dir(), "it is a directory\n{help}");
    Ok(())
}
