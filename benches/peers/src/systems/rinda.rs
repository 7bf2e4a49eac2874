//! Ruby's Rinda. Its only client is Ruby, so a script runs the workload and reports each time.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::server::{Server, free_address, once_up};
use crate::workloads::{ROUND, Sample};

const SERVER: &str = "DRb.start_service(ARGV[0], Rinda::TupleSpace.new); DRb.thread.join";

const CALLER: &str = r#"
DRb.start_service("druby://127.0.0.1:0")
space = Rinda::TupleSpaceProxy.new(DRbObject.new_with_uri(ARGV[0]))
clock = -> { Process.clock_gettime(Process::CLOCK_MONOTONIC, :nanosecond) }
times = [clock.call]
while times.last - times.first < Integer(ARGV[1])
  item = [times.size].pack("Q") * 4
  space.write(["queue", item])
  abort "another item arrived" unless space.take(["queue", String])[1] == item
  times << clock.call
end
abort "an item is left" unless space.read_all(["queue", nil]).empty?
puts times.each_cons(2).map { |before, after| after - before }
"#;

pub struct Rinda {
    uri: String,
    _server: Server,
}

fn ruby(script: &str, uri: &str) -> Command {
    let mut ruby = Command::new("ruby");
    ruby.args(["-rrinda/tuplespace", "-e", script, uri]);
    ruby
}

impl Rinda {
    pub async fn start() -> Result<Self> {
        let uri = format!("druby://{}", free_address()?);
        let rinda =
            Self { _server: Server::start(&mut ruby(SERVER, &uri), "apt install ruby")?, uri };
        once_up(async || rinda.round()).await.map(|_| rinda)
    }

    pub fn round(&self) -> Result<Sample> {
        let output = ruby(CALLER, &self.uri).arg(ROUND.as_nanos().to_string()).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let times =
            str::from_utf8(&output.stdout)?.lines().map(|it| Ok(Duration::from_nanos(it.parse()?)));
        let times = times.collect::<Result<Vec<_>>>()?;
        Sample::of(times.iter().copied(), times.iter().sum())
    }
}
