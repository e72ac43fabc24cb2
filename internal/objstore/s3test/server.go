// Package s3test runs a real S3 server, versitygw, on loopback. It also has a proxy
// that counts requests to that server and injects faults.
package s3test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"graft/internal/retry"
	"graft/remote"
)

// Bucket exists in every Server from its start.
const Bucket = "graft"

// A Server is a versitygw process. Its methods are not for concurrent use.
type Server struct {
	dir  string
	addr string
	cmd  *exec.Cmd
	done chan struct{}
}

// Start runs a Server until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	if testing.Short() {
		t.Skip("needs versitygw, which `make quick` does without")
	}
	s, err := Launch(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Stop)
	return s
}

// Launch runs a Server on an empty directory until Stop.
func Launch(dir string) (s *Server, err error) {
	s = &Server{dir: dir}
	// Another process can take the port between its choice and its use.
	for range 3 {
		s.addr, err = freeAddress()
		if err != nil {
			return nil, err
		}
		if err = s.Restart(); err == nil {
			err = s.MakeBucket(Bucket)
		}
		if err == nil {
			return s, nil
		}
		s.Stop()
	}
	return nil, err
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

func findProgram() (string, error) {
	if path, err := exec.LookPath("versitygw"); err == nil {
		return path, nil
	}
	gopath, _ := exec.Command("go", "env", "GOPATH").Output()
	path, err := exec.LookPath(filepath.Join(strings.TrimSpace(string(gopath)), "bin", "versitygw"))
	if err != nil {
		return "", errors.New("versitygw is not on PATH: make test installs it")
	}
	return path, nil
}

// Restart starts the server again, with the same address and objects.
func (s *Server) Restart() error {
	s.Stop()
	program, err := findProgram()
	if err != nil {
		return err
	}
	var output strings.Builder
	keys := s.Credentials()
	cmd := exec.Command(program, "--port", s.addr, "--quiet", "--keep-alive", "posix", s.dir)
	cmd.Env = append(os.Environ(), "ROOT_ACCESS_KEY="+keys.AccessKey, "ROOT_SECRET_KEY="+keys.SecretKey,
		"ROOT_ACCESS_KEY_ID="+keys.AccessKey, "ROOT_SECRET_ACCESS_KEY="+keys.SecretKey)
	cmd.Stdout = &output
	cmd.Stderr = &output
	if err := cmd.Start(); err != nil {
		return err
	}
	done := make(chan struct{})
	s.cmd = cmd
	s.done = done
	go func() {
		_ = cmd.Wait() // it ends by being killed
		close(done)
	}()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for range retry.Attempts(ctx, retry.Backoff{First: 10 * time.Millisecond}) {
		select {
		case <-done:
			return fmt.Errorf("versitygw ended: %s", output.String())
		default:
		}
		if conn, err := net.Dial("tcp", s.addr); err == nil {
			return conn.Close()
		}
	}
	s.Stop()
	return fmt.Errorf("versitygw does not listen: %s", output.String())
}

// Stop kills the server, if it runs.
func (s *Server) Stop() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill() // it may have ended by itself
		<-s.done
		s.cmd = nil
	}
}

// MakeBucket makes a bucket unless it exists.
func (s *Server) MakeBucket(name string) error {
	err := s.administer(func(ctx context.Context, client *minio.Client) error {
		return client.MakeBucket(ctx, name, minio.MakeBucketOptions{})
	})
	if minio.ToErrorResponse(err).Code == minio.BucketAlreadyOwnedByYou {
		return nil
	}
	return err
}

// MakePublic lets requests with no keys do everything in a bucket.
func (s *Server) MakePublic(bucket string) error {
	const policy = `{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Principal": "*", "Action": "s3:*",
		"Resource": ["arn:aws:s3:::%[1]s", "arn:aws:s3:::%[1]s/*"]}]}`
	return s.administer(func(ctx context.Context, client *minio.Client) error {
		return client.SetBucketPolicy(ctx, bucket, fmt.Sprintf(policy, bucket))
	})
}

// administer calls use with a client that has the server's root keys.
func (s *Server) administer(use func(context.Context, *minio.Client) error) error {
	keys := s.Credentials()
	rt, err := minio.DefaultTransport(false)
	if err != nil {
		return err
	}
	defer rt.CloseIdleConnections()
	client, err := minio.New(s.addr, &minio.Options{
		Creds: credentials.NewStaticV4(keys.AccessKey, keys.SecretKey, ""), Region: keys.Region, Transport: rt,
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return use(ctx, client)
}

// Dir returns the directory that holds the objects, as files named bucket/key.
func (s *Server) Dir() string { return s.dir }

// Endpoint returns the server's http: URL.
func (s *Server) Endpoint() string { return "http://" + s.addr }

// URL returns the s3: URL of a place, which is "bucket/prefix".
func (s *Server) URL(place string) string { return storeURL(s.Endpoint(), place) }

func storeURL(endpoint, place string) string {
	return "s3://" + place + "?endpoint=" + endpoint + "&region=us-east-1"
}

// Credentials returns the keys that the server accepts.
func (*Server) Credentials() remote.Credentials {
	return remote.Credentials{AccessKey: "graft-test-access", SecretKey: "graft-test-secret", Region: "us-east-1"}
}

// Env returns the same keys as environment variables.
func (s *Server) Env() []string {
	keys := s.Credentials()
	return []string{"AWS_ACCESS_KEY_ID=" + keys.AccessKey, "AWS_SECRET_ACCESS_KEY=" + keys.SecretKey, "AWS_REGION=" + keys.Region}
}
