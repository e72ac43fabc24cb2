package tracker

import (
	"bytes"
	"testing"

	"graft"
	"graft/fusefs/internal/sqlite"
)

// A committerTest is a walCommitter on the volume "ab", with SQLite's part played by the test.
type committerTest struct {
	t         *testing.T
	volume    *memVolume
	wal       *walWriter
	published sqlite.Cursor
	committer *walCommitter
}

func newCommitterTest(t *testing.T, remoteDurability bool) *committerTest {
	c := &committerTest{t: t, volume: newMemVolume(pages("ab")), wal: newWALWriter()}
	c.publish()
	c.committer = &walCommitter{
		volume: c.volume, effects: new(Effects), remoteDurability: remoteDurability,
		wal: &c.wal.file, reader: new(sqlite.WAL), overlay: newWALOverlay(c.volume.View(), &memFile{}),
		start: c.wal.end, cursor: c.wal.end, pageSize: graft.PageSize,
	}
	return c
}

func (c *committerTest) publish() { c.published = c.wal.end }

func (c *committerTest) readIndex(scanDepth) (indexState, error) {
	return indexState{connected: true, valid: true, published: c.published}, nil
}

// scan scans, and checks the volume's last commit and its number of commits.
func (c *committerTest) scan(depth scanDepth, want string, wantCommits uint64) {
	c.t.Helper()
	_, err := c.committer.reader.Reopen(&c.wal.file)
	must(c.t, err)
	must(c.t, c.committer.scan(depth, c.readIndex))
	if !bytes.Equal(c.volume.committed, pages(want)) || c.volume.commits != wantCommits {
		c.t.Fatalf("the volume has %d commits, and should be %q after %d", c.volume.commits, want, wantCommits)
	}
}

func TestEachPublishedWALTransactionIsOneCommit(t *testing.T) {
	c := newCommitterTest(t, false)
	c.wal.commit(0, pages("A"), 2)
	c.wal.commit(2, pages("C"), 3)
	c.publish()
	published := c.published
	c.wal.commit(1, pages("B"), 3)
	c.scan(publishedOnly, "AbC", 2)
	if !bytes.Equal(c.volume.note, published.Bytes()) {
		t.Error("the commit's note is not its position in the WAL")
	}
}

func TestASyncedWALTransactionCommitsOnlyWhenItIsPublished(t *testing.T) {
	c := newCommitterTest(t, false)
	c.wal.commit(0, pages("A"), 2)
	c.scan(includeSyncing, "ab", 0)
	if !bytes.Equal(c.volume.prepared, pages("Ab")) {
		t.Fatal("the synced transaction would not survive a crash")
	}
	c.scan(publishedOnly, "ab", 0)
	c.publish()
	c.scan(publishedOnly, "Ab", 1)
}

func TestADeadWritersUnpublishedTransactionIsDropped(t *testing.T) {
	c := newCommitterTest(t, false)
	c.wal.commit(0, pages("A"), 2)
	c.scan(includeSyncing, "ab", 0)
	c.scan(dropUnpublished, "ab", 0)
	if c.volume.prepared != nil {
		t.Error("the transaction is still prepared")
	}
}

func TestWithRemoteDurabilityAnUnpublishedTransactionIsUndoneByANewCommit(t *testing.T) {
	c := newCommitterTest(t, true)
	c.wal.commit(2, pages("C"), 3)
	c.scan(includeSyncing, "abC", 1)
	c.scan(dropUnpublished, "ab", 2)
}

func TestAWALCheckpointIsRecognizedByItsContent(t *testing.T) {
	c := newCommitterTest(t, false)
	c.wal.commit(0, pages("1"), 2)
	c.wal.commit(0, pages("2"), 2)
	c.publish()
	c.scan(publishedOnly, "2b", 2)
	// The newest version comes first, because a write of it marks the page as copied,
	// and a write of any other takes that mark away.
	for _, letter := range []string{"2", "1", "3"} {
		want := letter != "3"
		got, err := c.committer.matchWALCheckpoint(writePage(0, pages(letter)), c.readIndex)
		if got != want || err != nil {
			t.Errorf("a write of %q matches a frame: %v, %v", letter, got, err)
		}
	}
	for _, letter := range []string{"1", "2"} {
		_, err := c.committer.overlay.WriteAt(pages(letter), 0)
		must(t, err)
		if copied, err := c.committer.fullyCopied(); copied != (letter == "2") || err != nil {
			t.Errorf("with version %s in the file, all frames are copied: %v, %v", letter, copied, err)
		}
	}
}
