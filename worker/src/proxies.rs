//! A list of the peers whose word about a client is believed.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Addresses and networks, written with commas. `*` is all of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proxies(Vec<IpNet>);

impl Proxies {
    /// Whether `address` is one of them.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

impl FromStr for Proxies {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let network = |text: &str| {
            (text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| ip.to_canonical().into())))
                .map_err(|_| format!("{text:?} is not an address, a network like 10.0.0.0/8, or *"))
        };
        let items = list.split(',').map(str::trim).filter(|item| !item.is_empty());
        let items = items.flat_map(|item| match item {
            "*" => vec!["0.0.0.0/0", "::/0"],
            one => vec![one],
        });
        items.map(network).collect::<Result<_, _>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxies_are_addresses_networks_or_everyone() {
        let trusts = |list: &str, address: &str| {
            list.parse::<Proxies>().unwrap().contains(address.parse().unwrap())
        };
        assert!(trusts("::1, 10.0.0.0/8", "10.2.3.4"));
        assert!(trusts("127.0.0.1", "::ffff:127.0.0.1"));
        assert!(trusts("*", "192.0.2.1") && trusts("*", "2001:db8::1"));
        assert!(!trusts("::1, 10.0.0.0/8", "11.0.0.1"));
        assert!(!trusts("", "127.0.0.1"));
        assert!("localhost".parse::<Proxies>().is_err());
    }
}
