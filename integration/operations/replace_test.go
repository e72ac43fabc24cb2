package operations_test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

func TestHistoryCommandsTakeEffectUnderAWriter(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"delete", "wal"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			remote := h.S3Remote(t)
			seed := h.TempDir(t) + "/seed"
			pragmas := "pragma journal_mode = " + mode
			h.CreateBank(t, seed, pragmas)
			c := h.NewClient(t, remote)
			c.OK("import", "--create", "v", seed)
			m := c.NewMount(remote, "v", h.TempDir(t))
			writer := h.BankWriter(t, m.File, pragmas, h.Seed(t))
			writer.Transfer(1 << 30)
			for range 2 {
				for _, command := range [][]string{{"restore", "--at", "1"}, {"import", seed}} {
					m.Client.Await("v", "written to", func(s h.Status) bool { return s.UnpushedCommits > 0 })
					m.Do(command[0], command[1:]...)
				}
			}
			if writer.Exited() {
				t.Fatal(writer.Output())
			}
			writer.Kill()
			h.Equal(t, "step on a new client", h.AuditBank(t, m.FileOnNewClient()), h.AuditBank(t, m.File))

			var replaced int
			for _, commit := range c.Log("v") {
				if commit.Kind != "write" {
					replaced++
					h.Equal(t, commit.Kind, m.Do("export", "-", "--at", fmt.Sprint(commit.LSN)) == string(bytes.TrimSpace(h.ReadFile(t, seed))), true)
				}
			}
			h.Equal(t, "commits of the commands", replaced, 5)
		})
	}
}

func TestHistoryCommandThatCannotHoldWritersOffChangesNothing(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	h.SQL(t, m.File, "create table t as select 1")
	m.Push()
	db := h.OpenSQLite(t, m.File, "begin; insert into t values(2)")
	h.Mentions(t, m.Fails(1, "restore", "--at", "1"), "nothing was changed", "sqlite3")
	db.Exec("commit")
	h.WantSQL(t, m.FileOnNewClient(), "select count(*) from t", "2")
	h.Equal(t, "commits", len(m.Client.Log("v")), 2)
}

// importSlowly imports content through a pipe. It calls meanwhile after the import has
// chosen its base, and before it commits.
func importSlowly(t *testing.T, m *h.Mount, content []byte, meanwhile func()) h.Result {
	cmd := m.Client.Command("import", "v", "-")
	out, in := io.Pipe()
	cmd.Stdin = out
	done := make(chan h.Result)
	go func() {
		defer out.Close()
		done <- h.Run(t, cmd)
	}()
	_, err := in.Write(content)
	h.Must(t, err)
	meanwhile()
	h.Must(t, in.Close())
	return <-done
}

func TestImportUndoesWhatThisClientWroteMeanwhile(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	content := h.Random(1, 2*h.MiB)
	clear(content[h.Page : 2*h.Page])
	h.WriteFile(t, m.File, content)
	content[5*h.Page]++
	imported := importSlowly(t, m, content, func() {
		h.WriteAt(t, m.File, 0, h.Random(2, 8*h.Page))
		h.WriteAt(t, m.File, 3*h.MiB, []byte("longer"))
	})
	h.Equal(t, imported.String(), imported.Code, 0)
	m.WantEverywhere(content)

	other := m.OnNewClient()
	refused := importSlowly(t, m, content, func() {
		h.WriteFile(t, other.File, []byte("theirs"))
		other.Push()
	})
	h.Mentions(t, refused.Stderr, "nothing was changed")
	m.Pull()
	m.WantEverywhere([]byte("theirs"))
}

func TestImportKeepsWhatFitsInTheCache(t *testing.T) {
	t.Parallel()
	remote := h.S3Remote(t)
	source := h.TempDir(t) + "/source"
	c := h.NewClient(t, remote)
	content := h.Random(1, 10*h.MiB)
	h.WriteFile(t, source, content)
	c.OK("import", "--create", "v", source)

	small := h.NewClient(t, remote)
	small.OK("import", "--create", "w", source, "--cache-size", "4MiB")
	if kept := small.Status("w").CachedBytes; kept < 3*h.MiB || kept > 4*h.MiB {
		t.Errorf("a cache of 4 MiB has kept %d bytes", kept)
	}
	h.WantFile(t, small.Mount("w"), content)

	remote.Stop()
	m := c.NewMount(remote, "v", h.TempDir(t))
	h.WantFile(t, m.File, content)
	h.WriteFile(t, m.File, []byte("with the mount's keys"))
	remote.Restart()
	m.AwaitState("synced")
}

func TestCachedImportChangesNoOtherCommand(t *testing.T) {
	t.Parallel()
	staging := h.DirRemote(t)
	production := h.DirRemote(t)
	c := h.NewClient(t, nil)
	other := h.NewClient(t, production)
	put := func(c *h.Client, text string, flags ...string) {
		cmd := c.Command(append([]string{"import", "v", "-"}, flags...)...)
		cmd.Stdin = strings.NewReader(text)
		h.Output(t, cmd)
	}
	c.OK("remote", "set", staging.URL)
	c.OK("create", "v")
	other.OK("create", "v")
	put(c, "production", "--remote", production.URL)
	put(c, "staging")
	c.OK("delete", "v", "--yes")
	h.Equal(t, "export", other.OK("export", "v", "-"), "production")

	production.Stop()
	c.Fails(1, "push", "v", "--remote", production.URL)
	production.Restart()
	put(other, "newer")
	c.OK("hydrate", "v", "--remote", production.URL)
	production.Stop()
	h.WantFile(t, c.Mount("v"), []byte("newer"))
}

func TestCommitInACopyOfTheStoreLeavesThisClientAlone(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	backup := h.TempDir(t) + "/backup"
	for _, text := range []string{"first", "second"} {
		h.WriteFile(t, m.File, []byte(text))
		m.Push()
	}
	restoreInCopy := func() {
		h.Sh(t, `rm -rf "$2" && cp -a "$1" "$2"`, m.Remote.Objects, backup+"/"+t.Name())
		h.Mentions(t, m.Client.Run("restore", "v", "--at", "1", "--remote", backup+"/"+t.Name()).Stderr, "restored", "another remote")
		h.Equal(t, "commit", m.Status().RemoteLSN, 2)
	}
	h.Must(t, os.Mkdir(backup, 0o700))
	restoreInCopy()
	m.Do("unmount")
	restoreInCopy()
	m.MountAgain()
	m.WantEverywhere([]byte("second"))

	// A server in front of the same store is not a copy, so this client must follow.
	m.Do("restore", "--at", "1", "--remote", h.StartServer(t, m.Remote).Remote().URL)
	h.WantFile(t, m.File, []byte("first"))
}

func TestCachedImportYieldsToAnotherHistory(t *testing.T) {
	t.Parallel()
	remote := h.DirRemote(t)
	source := h.TempDir(t) + "/source"
	backup := h.TempDir(t) + "/backup"
	c := h.NewClient(t, remote)
	h.WriteFile(t, source, []byte("first"))
	c.OK("import", "--create", "v", source)
	h.Exec(t, "cp", "-a", remote.Objects, backup)
	h.WriteFile(t, source, []byte("second"))
	c.OK("import", "v", source)
	c.OK("verify", "v", "--remote", backup)
	h.WantFile(t, c.Mount("v", "--remote", backup), []byte("first"))
}

func TestRestoreThatLosesItsRemoteSaysSo(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	m := h.NewMount(t, remote)
	h.WriteFile(t, m.File, []byte("first"))
	m.Push()
	sent := make(chan struct{})
	noteSent := sync.OnceFunc(func() { close(sent) })
	proxy.SetRule(func(r s3test.Request) s3test.Fault {
		if r.Op != "PUT" || !strings.Contains(r.Key, "/log/") {
			return s3test.None
		}
		noteSent()
		return s3test.BareNotFound
	})
	restore := h.Start(t, m.Client.Command("restore", "v", "--at", "1"))
	<-sent

	reader := h.Start(t, exec.Command("sh", "-c", `echo opening; exec <"$0"`, m.File))
	reader.Expect("opening")
	time.Sleep(300 * time.Millisecond)
	h.Equal(t, "the file was opened", reader.Exited(), false)
	reader.Kill()
	h.Equal(t, "the restore has ended", restore.Exited(), false)

	restore.Signal(os.Interrupt)
	h.Equal(t, "exit code", restore.Wait(), 1)
	h.Mentions(t, restore.Output(), "may or may not have landed", "--reset")
}

func TestFailedImportLeavesNoCopy(t *testing.T) {
	t.Parallel()
	c := h.NewClient(t, h.DirRemote(t))
	source := h.TempDir(t) + "/source"
	c.OK("create", "v")
	h.Exec(t, "mkfifo", source)
	command := h.Start(t, c.Command("import", "v", source))
	pipe, err := os.OpenFile(source, os.O_WRONLY, 0)
	h.Must(t, err)
	defer pipe.Close()
	h.Must(t, pipe.SetDeadline(time.Now().Add(h.WaitTimeout)))
	_, err = pipe.Write(h.Random(1, 10*h.MiB))
	h.Must(t, err)
	command.Kill()
	h.Eventually(t, func() error {
		if out := c.OK("status", "--json"); out != "[]" {
			return fmt.Errorf("this client still has %s", out)
		}
		return nil
	})
}
