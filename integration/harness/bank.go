package harness

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

// CreateBank makes the database of testdata/bank.c at step 0, after the given pragmas.
func CreateBank(t T, file, pragmas string) {
	t.Helper()
	SQL(t, file, pragmas+`;
		begin;
		create table accounts(id integer primary key, balance, pad);
		create table ledger(step integer primary key, pad);
		create table bank(step, seal);
		insert into accounts select value, 1000, randomblob(200) from generate_series(1, 200);
		insert into ledger values(0, '');
		insert into bank select 0, sum(id * balance) from accounts;
		commit`)
}

// AuditBank ends the test unless the database is intact and its balances add up. It
// returns the bank's step, which is the number of transfers so far.
func AuditBank(t T, file string) int {
	t.Helper()
	out := SQL(t, file, "pragma integrity_check", `select
		(select sum(balance) from accounts),
		seal = (select sum(id * balance) from accounts),
		step = (select max(step) from ledger), step from bank`)
	var step int
	if _, err := fmt.Sscanf(out, "ok\n200000|1|1|%d", &step); err != nil {
		t.Fatalf("%s is torn: %s", file, out)
	}
	return step
}

// A BankProcess is a writer or a reader of the bank, with one connection.
type BankProcess struct{ *Process }

func startBanker(t T, args ...string) BankProcess {
	t.Helper()
	return BankProcess{Start(t, exec.Command(BuildC(t, "integration/harness/testdata/bank.c", "-lsqlite3"), args...))}
}

// BankWriter starts a writer, which waits for [BankProcess.Transfer].
func BankWriter(t T, file, pragmas string, seed uint64) BankProcess {
	t.Helper()
	return startBanker(t, "write", file, pragmas+"; pragma cache_size = 8", fmt.Sprint(seed))
}

// BankReader starts a reader, which audits the bank continuously and exits at the first error.
func BankReader(t T, file, pragmas string) BankProcess {
	t.Helper()
	return startBanker(t, "read", file, pragmas)
}

// Transfer tells a writer to make n transfers and then print "done". It does not wait.
func (b BankProcess) Transfer(n int) {
	b.t.Helper()
	b.Send(strconv.Itoa(n))
}

// Step returns the last step that the writer committed or the reader saw, or -1.
func (b BankProcess) Step() int {
	words := strings.Fields(b.Output())
	for i := len(words) - 2; i >= 0; i-- {
		if step, err := strconv.Atoi(words[i+1]); err == nil && (words[i] == "ack" || words[i] == "saw") {
			return step
		}
	}
	return -1
}

// AwaitStep waits until the banker has reached that step.
func (b BankProcess) AwaitStep(step int) {
	b.t.Helper()
	Eventually(b.t, func() error {
		b.t.Helper()
		if b.Exited() {
			b.t.Fatalf("%s: %v\n%s", b.cmd, b.cmd.ProcessState, tail(b.Output()))
		}
		if got := b.Step(); got < step {
			return fmt.Errorf("%s stays at step %d, short of %d", b.cmd, got, step)
		}
		return nil
	})
}

// AuditHistory exports each remote commit to a plain file and audits it. It also
// checks that the steps never go backwards.
func (m *Mount) AuditHistory() {
	m.t.Helper()
	dir := TempDir(m.t)
	later := int(^uint(0) >> 1)
	for _, commit := range m.Client.Log(m.Volume) {
		file := fmt.Sprintf("%s/lsn-%d", dir, commit.LSN)
		m.Do("export", file, "--at", fmt.Sprint(commit.LSN))
		if SQL(m.t, file, "select count(*) from sqlite_schema") == "0" {
			later = -1 // this commit is from before the bank's tables existed
			continue
		}
		step := AuditBank(m.t, file)
		if step > later {
			m.t.Fatalf("LSN %d is at step %d, and the next at %d", commit.LSN, step, later)
		}
		later = step
	}
}
