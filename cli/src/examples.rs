//! The examples in `--help` and the man pages. A command shows those that begin with it.

const EXAMPLES: &str = "\
serve --nvme 0.0.0.0:4420 --iscsi 0.0.0.0:3260
serve --config /etc/tierline/tierline.toml
doctor
doctor /dev/sdb /dev/nvme0n1 --config /etc/tierline/tierline.toml
pool create tank --hdd /dev/sd[b-g] --raid raid6 --cache /dev/nvme[01]n1
pool create tank --hdd /dev/sdb /dev/sdc --force --dry-run
pool create vault --hdd /dev/sd[b-g] --key-file vault.key
pool open /dev/sd[b-g] /dev/nvme[01]n1
pool unlock vault --key-file vault.key
pool change-key vault --key-file new.key
pool grow tank --hdd /dev/nvme[23]n1 --tier flash
pool remove-group tank hdd0 --wait
pool tidy tank --wait
pool scrub tank --wait
pool scrub tank --every 14
pool release tank
pool set tank --dirty-share 30
pool list
pool status tank
pool space
pool destroy tank --force --dry-run
cache add tank /dev/nvme[01]n1 --wait
cache remove tank --wait
cache cancel tank
device list
device replace tank /dev/sdc /dev/sdh --wait
device fail tank /dev/sdc
spare add tank /dev/sdh
spare remove tank /dev/sdh
shared-ssd create fast /dev/nvme[0-3]n1
shared-ssd add fast /dev/nvme4n1 --spare
shared-ssd assign fast tank --wait
shared-ssd release fast tank --wait
shared-ssd remove fast
shared-ssd list
volume create tank/db --size 100GiB
volume create edge/db --origin home:tank/db --cache-size 20GiB
volume prepopulate edge/db --length 10GiB --wait
volume clone tank/db@monday tank/test
volume clone tank/db tank/test --label owner=ana
volume rename tank/db tank/orders
volume move tank/db --to archive --wait
volume set tank/db --caching-policy all_read --iops-limit 20000
volume resize tank/db --size 200GiB
volume list
volume list tank --label owner=ana
volume show tank/db
volume delete tank/test --snapshots --dry-run
snapshot create tank/db@monday tank/log@monday
snapshot list tank/db
snapshot set tank/db@monday --label release=7
snapshot rename tank/db@monday tank/db@before-upgrade
snapshot rollback tank/db@monday
snapshot delete tank/db@monday tank/db@tuesday --wait
snapshot schedule tank/db --every 1h --keep 24
snapshot schedule tank/db tank/log --every 1d --at 02:00 --keep 14 --expendable
snapshot schedules tank
snapshot unschedule tank/db --name hourly
snapshot hold tank/db@monday
snapshot unhold tank/db@monday
snapshot diff tank/db@monday tank/db@tuesday
snapshot send tank/db@tuesday --from tank/db@monday --output tuesday.stream
snapshot receive vault/db --input tuesday.stream
replica create vault/db --from home:tank/db --every 5min
replica create vault/db vault/log --from home:tank/db home:tank/log --rate-limit 50MiB
replica list
replica set vault/db --keep 100
replica update vault/db --wait
replica promote vault/db
replica reverse vault/db --wait
replica delete vault/db
failover enable tank
failover join /dev/sd[b-i]
failover status
failover role tank
failover promote tank
failover demote tank
failover disable tank
tiering status tank
tiering set tank --window 22:00-05:00 --days mon-fri
tiering start tank --rate high --for 2h
tiering stop tank
tiering pause tank
tiering resume tank
export create tank/db --host nqn.2026-12.com.example:web1
export create tank/db --host iqn.2026-12.com.example:web1 --secret-file web1.secret
export create tank/db --host nqn.2026-12.com.example:web1 --tls-key-file web1.psk --tls required
export set tank/db --tls required
export add-host tank/db nqn.2026-12.com.example:web2
export remove-host tank/db nqn.2026-12.com.example:web2
export add-volume tank/db tank/log
export remove-volume tank/db tank/log
export list
export connections
export delete tank/db
peer invite tank/db --read-only --expires 10min
peer join home - --address home.example.com:7420
peer status
peer remove edge --volume tank/db
node-cache add /dev/nvme0n1
node-cache set --readahead-blocks on
node-cache show
node-cache remove
analyze start tank --cache-size 100GiB,400GiB
analyze show tank --html report.html
analyze stop tank
simulate web.csv.zst --cache-size 1GiB,4GiB
status --json
health --json
health clear tank /dev/sdc
smart-helper
dashboard --read-only
token create ansible --admin --expires 90days
token create cluster --admin --pool tank --prefix pvc-
token list
token delete ansible
events --severity warning --follow
check /dev/sd[b-g] /dev/nvme[01]n1
stats show -p hybrid_aggr -i 2
bench --nqn nqn.2026-12.io.tierline:tank:test --span 1GiB --prefill --read-percent 70
generate completions bash
generate man /usr/local/share/man/man1
generate tls-key
generate openapi";

/// For `tierline --help`.
const FIRST_STEPS: [&str; 5] = ["doctor", "pool create", "volume create", "export create", "dashboard"];

fn of(words: &str) -> impl Iterator<Item = &'static str> {
    EXAMPLES.lines().filter(move |example| format!("{example} ").starts_with(words))
}

/// `words` are those that lead to the command, each with a space after it.
pub fn add_to(command: clap::Command, words: &str) -> clap::Command {
    let examples: Vec<_> = if words.is_empty() {
        FIRST_STEPS.iter().filter_map(|step| of(step).next()).collect()
    } else {
        of(words).collect()
    };
    let text: String = examples.iter().map(|example| format!("\n  tierline {example}")).collect();
    command.after_help(format!("Examples:{text}")).mut_subcommands(|inner| {
        let words = format!("{words}{} ", inner.get_name());
        add_to(inner, &words)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example_and_every_example_parses() {
        let mut commands = vec![crate::command()];
        for example in EXAMPLES.lines() {
            let parsed =
                commands[0].clone().try_get_matches_from(["tierline"].into_iter().chain(example.split(' ')));
            assert!(parsed.is_ok(), "{example}: {}", parsed.unwrap_err());
        }
        while let Some(command) = commands.pop() {
            assert!(
                command.get_after_help().unwrap().to_string().contains("tierline"),
                "{}",
                command.get_name()
            );
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
