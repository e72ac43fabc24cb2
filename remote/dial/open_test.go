package dial

import (
	"path"
	"testing"

	"graft/internal/objstore/s3test"
	"graft/remote"
	"graft/remote/remotetest"
)

func TestContractOnS3(t *testing.T) {
	s3 := s3test.Start(t)
	remotetest.Run(t, func(t *testing.T) (a, b remote.Remote) {
		open := func() remote.Remote {
			r, err := Open(s3.URL(path.Join(s3test.Bucket, t.Name())), s3.Credentials())
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = r.Close() })
			return r
		}
		return open(), open()
	})
}
