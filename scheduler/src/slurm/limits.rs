//! The time limits that Slurm's accounting database puts on a job, on top of its partition's.

use std::collections::HashMap;
use std::time::Duration;

use restage_base::time::parse_clock;

/// These columns of `sacctmgr show assoc` and `sacctmgr show qos` are read.
pub(super) const ASSOCIATION_FORMAT: &str = "format=account,partition,qos,defaultqos,maxwall";
pub(super) const QOS_FORMAT: &str = "format=name,maxwall";

/// What a job asks for.
pub(super) struct Wish<'a> {
    pub partition: &'a str,
    pub account: Option<&'a str>,
    pub qos: Option<&'a str>,
}

/// Gives the limit from what `scontrol show partition` and `sacctmgr` have printed. A limit of a QOS
/// goes before that of the user's association. Without a named account, the least of all counts.
pub(super) fn time_limit(
    wish: &Wish<'_>,
    partition: &str,
    associations: &str,
    qualities: &str,
) -> Option<Duration> {
    let qualities: HashMap<_, _> =
        qualities.lines().filter_map(|line| line.split_once('|')).collect();
    let of_qos = |name: &str| parse_clock(qualities.get(&*name.to_lowercase())?);
    let of_partition =
        partition.split_whitespace().find_map(|word| word.strip_prefix("QoS=")).and_then(of_qos);
    let of_association = |line: &str| {
        let [account, partition, allowed, default, limit] = line.split('|').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let applies = wish.account.is_none_or(|wanted| wanted.eq_ignore_ascii_case(account))
            && (partition.is_empty() || partition == wish.partition);
        let default = match default {
            "" if allowed.contains(',') => "normal",
            "" => allowed,
            default => default,
        };
        let of_job = of_qos(wish.qos.unwrap_or(default));
        of_job.or(parse_clock(limit).filter(|_| of_partition.is_none())).filter(|_| applies)
    };
    let named = wish.qos.and_then(of_qos);
    associations.lines().filter_map(of_association).chain(of_partition).chain(named).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_limit_of_the_partitions_and_the_jobs_qos_counts_and_else_the_associations() {
        let hours = |partition, associations, account, qos| {
            let wish = Wish { partition: "dataxfer", account, qos };
            time_limit(&wish, partition, associations, "normal|\nshort|04:00:00\nday|1-00:00:00\n")
                .map(|limit| limit.as_secs() / 3600)
        };
        assert_eq!(hours("Default=NO QoS=short", "", None, None), Some(4));
        assert_eq!(hours("QoS=day", "lab||normal||02:00:00", None, None), Some(24));
        assert_eq!(hours("QoS=N/A", "lab||normal||02:00:00", None, None), Some(2));
        assert_eq!(hours("QoS=day", "lab||normal,short|short|", None, None), Some(4));
        assert_eq!(hours("QoS=N/A", "lab||normal,short|short|", None, Some("day")), Some(24));
        assert_eq!(
            hours("", "lab||short||\nown||normal||\nown|gpu|short||", Some("own"), None),
            None
        );
    }
}
