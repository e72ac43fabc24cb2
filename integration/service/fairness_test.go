package service

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"graft"
	h "graft/integration/harness"
	"graft/internal/pageset"
	"graft/remote/wire"
	"graft/remote/wire/wireconnect"
)

// A sharedServer has one volume of 64 MiB, and gives out tokens for it.
type sharedServer struct {
	*h.Server
	t       *testing.T
	key     string
	content []byte
	head    *wire.Snapshot
}

func newSharedServer(t *testing.T) sharedServer {
	s := sharedServer{t: t, key: filepath.Join(h.TempDir(t), "key"), content: h.Random(1, 64<<20)}
	store := h.DirRemote(t)
	direct := h.NewClient(t, store)
	direct.OK("token", "keygen", s.key)
	importBytes(t, direct, "v", s.content)
	s.Server = h.StartServer(t, store, "--key-file", s.key+".pub", "--cache-size", "0")

	answers, err := s.metastore().List(t.Context(), withToken(&wire.ListRequest{}, s.issue("read", "1h")))
	h.Must(t, err)
	for answers.Receive() {
		for _, listing := range answers.Msg().GetListings() {
			s.head = listing.GetHead()
		}
	}
	h.Must(t, answers.Err())
	return s
}

func (s sharedServer) metastore() wireconnect.MetastoreClient {
	return wireconnect.NewMetastoreClient(http.DefaultClient, s.Remote().URL)
}

func (s sharedServer) issue(access, ttl string) string {
	return strings.TrimSpace(h.NewClient(s.t, s.Remote()).OK("token", "issue", "--key-file", s.key, "--volume", "*", "--access", access, "--ttl", ttl))
}

func withToken[T any](m *T, token string) *connect.Request[T] {
	req := connect.NewRequest(m)
	req.Header().Set("Authorization", "Bearer "+token)
	return req
}

// startCall sends the headers of a call with that Content-Length, and the first bytes of its body.
func (s sharedServer) startCall(procedure, token string, length int, body []byte) net.Conn {
	conn, err := net.Dial("tcp", s.Addr)
	h.Must(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	_, err = fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: graft\r\nAuthorization: Bearer %s\r\n"+
		"Content-Type: application/connect+proto\r\nContent-Length: %d\r\n\r\n%s", procedure, token, length, body)
	h.Must(s.t, err)
	return conn
}

// trickle sends or reads a little each second until the connection is closed, so
// that the server does not give up on it.
func trickle(move func([]byte) (int, error), size int) {
	for range time.Tick(time.Second) {
		if _, err := move(make([]byte, size)); err != nil {
			return
		}
	}
}

func (s sharedServer) awaitMetric(line string) {
	h.Eventually(s.t, func() error {
		if !strings.Contains(get(s.t, s.Server, "/metrics"), line) {
			return fmt.Errorf("the metrics lack %s", line)
		}
		return nil
	})
}

func TestManyVerifiesFitTheServersMemory(t *testing.T) {
	t.Parallel()
	s := newSharedServer(t)
	token := s.issue("read", "1h")
	var calls sync.WaitGroup
	for range 100 {
		calls.Go(func() {
			answers, err := s.metastore().Verify(t.Context(), withToken(&wire.VerifyRequest{Volume: s.head.GetVolume()}, token))
			if err == nil {
				for answers.Receive() {
					_ = answers.Msg()
				}
				err = answers.Err()
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	calls.Wait()
	peak := s.PeakMemory() >> 20
	t.Logf("the server took %d MiB", peak)
	if peak > 600 {
		t.Fail()
	}
}

func TestOneTokenCannotStarveAnother(t *testing.T) {
	t.Parallel()
	s := newSharedServer(t)
	reader := s.issue("read", "2h")
	writer := s.issue("write", "2h")
	other := h.NewClient(t, s.Remote())
	other.Env = append(other.Env, "GRAFT_TOKEN="+s.issue("write", "3h"))

	for range 2 {
		go trickle(s.startCall(wireconnect.MetastoreCommitProcedure, writer, 128<<20, []byte{0, 7, 0, 0, 0}).Write, 1)
	}
	s.awaitMetric(`graft_server_calls_in_flight{call="Commit"} 2`)

	read, err := proto.Marshal(&wire.ReadPagesRequest{At: s.head, Pages: pageset.Encode(pageset.Range(0, uint64(len(s.content)/graft.PageSize)))})
	h.Must(t, err)
	read = append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(read))), read...)
	for range 124 {
		go trickle(s.startCall(wireconnect.PagestoreReadPagesProcedure, reader, len(read), read).Read, 256<<10)
	}
	s.awaitMetric(`graft_server_calls_total{call="ReadPages",outcome="busy"}`)

	wantExport(t, other, "v", s.content)
	importBytes(t, other, "v", bytes.Repeat([]byte("new"), 4<<20))
}
