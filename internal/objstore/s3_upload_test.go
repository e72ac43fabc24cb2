package objstore

import (
	"bytes"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"graft/internal/objstore/s3test"
	"graft/remote"
)

// spoilFirstConnection starts a TCP proxy to addr, and returns the proxy's address. On
// the first connection, forward passes on the client's bytes. Later ones are unharmed.
func spoilFirstConnection(t *testing.T, addr string, forward func(store io.Writer, client io.Reader)) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	var connections sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		connections.Wait()
	})
	connections.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			store := must(net.Dial("tcp", addr)).(*net.TCPConn)
			forwardThis := forward
			forward = func(store io.Writer, client io.Reader) { _, _ = io.Copy(store, client) }
			connections.Go(func() {
				forwardThis(store, client)
				_ = store.CloseWrite()
			})
			connections.Go(func() {
				defer client.Close()
				defer store.Close()
				_, _ = io.Copy(client, store)
			})
		}
	})
	return listener.Addr().String()
}

// Without a checksum, versitygw stores whatever part of a body it has received. The
// retry would then find the key taken, and the caller would rely on half an object.
func TestS3StoresAnUploadWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	server := s3test.Start(t)
	want(t, server.MakePublic(s3test.Bucket), nil)
	addr := strings.TrimPrefix(server.Endpoint(), "http://")
	data := bytes.Repeat([]byte("x"), 1<<20)
	for name, forward := range map[string]func(io.Writer, io.Reader){
		"cut": func(store io.Writer, client io.Reader) { _, _ = io.CopyN(store, client, 100_000) },
		"altered": func(store io.Writer, client io.Reader) {
			_, _ = io.CopyN(store, client, 100_000)
			_, _ = io.CopyN(io.Discard, client, 1)
			_, _ = io.Copy(store, io.MultiReader(strings.NewReader("y"), client))
		},
	} {
		for caller, keys := range map[string]remote.Credentials{"signed": server.Credentials(), "anonymous": {}} {
			key := name + "-" + caller
			t.Run(key, func(t *testing.T) {
				proxied := strings.Replace(server.URL(s3test.Bucket), addr, spoilFirstConnection(t, addr, forward), 1)
				s := must(Open(proxied, keys))
				defer s.(io.Closer).Close()
				want(t, s.Create(t.Context(), key, data), nil)
				if stored := must(s.Get(t.Context(), key)); !bytes.Equal(stored, data) {
					t.Errorf("the store has %d bytes that are not the %d that were sent", len(stored), len(data))
				}
			})
		}
	}
}
