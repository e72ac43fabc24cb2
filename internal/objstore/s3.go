package objstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"graft"
	"graft/internal/transport"
	"graft/remote"
)

// An s3Store uses minio's Core, where a call is exactly one request. The
// Client above it puts off a GET until the first read, and drops the
// condition of a PUT that it splits into parts.
type s3Store struct {
	at        Location
	keys      *credentials.Credentials
	core      *minio.Core
	transport *transport.Transport
	keyless   bool
}

func openS3(at Location, creds remote.Credentials, patience time.Duration) (Store, error) {
	rt, err := transport.New(creds.RootCAs, patience)
	if err != nil {
		return nil, err
	}
	keys := credentials.NewStaticV4(creds.AccessKey, creds.SecretKey, creds.SessionToken)
	if at.IAM {
		keys = credentials.NewIAM("")
	}
	at.Endpoint = cmp.Or(at.Endpoint, &url.URL{Scheme: "https", Host: "s3.amazonaws.com"})
	// Given no region, minio would spend a round trip on asking for it.
	at.Region = cmp.Or(at.Region, s3utils.GetRegionFromURL(*at.Endpoint), creds.Region, "us-east-1")
	s := &s3Store{at: at, keys: keys, transport: rt, keyless: !at.IAM && creds.AccessKey == ""}
	if s.core, err = s.newCore(rt); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *s3Store) newCore(rt http.RoundTripper) (*minio.Core, error) {
	core, err := minio.NewCore(s.at.Endpoint.Host, &minio.Options{
		Creds:      s.keys,
		Secure:     s.at.Endpoint.Scheme == "https",
		Transport:  answerCheck{rt},
		Region:     s.at.Region,
		MaxRetries: 1,
	})
	if err != nil {
		return nil, fmt.Errorf("%w: S3 endpoint: %w", graft.ErrInvalid, err)
	}
	return core, nil
}

func (s *s3Store) Close() error {
	s.transport.CloseIdleConnections()
	return nil
}

// call runs a request on an object until it works or retrying is no use.
func (s *s3Store) call(ctx context.Context, key string, request func(name string) error) error {
	if err := checkKey(key); err != nil {
		return err
	}
	return transport.Retry(ctx, func() error { return s.classify(ctx, key, request(s.at.Prefix+key)) })
}

func (s *s3Store) Get(ctx context.Context, key string) (data []byte, err error) {
	err = s.call(ctx, key, func(name string) error {
		body, info, _, err := s.core.GetObject(ctx, s.at.Bucket, name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		defer body.Close()
		const trusted = 32 << 20 // of a stated length, before any byte has come
		buffer := bytes.NewBuffer(make([]byte, 0, min(info.Size, trusted)+bytes.MinRead))
		if _, err = buffer.ReadFrom(body); err == nil {
			data = buffer.Bytes()
		}
		return err
	})
	return data, err
}

func (s *s3Store) GetRange(ctx context.Context, key string, offset, size int64, buffers iter.Seq[[]byte]) error {
	if size == 0 {
		_, err := s.Stat(ctx, key)
		return err
	}
	_, err := s.getRange(ctx, key, offset, offset+size, buffers)
	return err
}

// getRange goes on from the buffer at hand when an answer breaks off.
func (s *s3Store) getRange(ctx context.Context, key string, offset, end int64, buffers iter.Seq[[]byte]) (object Object, err error) {
	var body io.ReadCloser
	hangUp := func() {
		if body != nil {
			_ = body.Close() // all that counts was read
			body = nil
		}
	}
	defer hangUp()
	for p := range buffers {
		err := s.call(ctx, key, func(name string) (err error) {
			if body == nil {
				body, object, err = s.openRange(ctx, key, name, offset, end)
			}
			if err == nil {
				_, err = io.ReadFull(body, p)
			}
			if err != nil {
				hangUp()
			}
			return err
		})
		if err != nil {
			return Object{}, err
		}
		offset += int64(len(p))
	}
	return object, nil
}

// openRange may return a body along with an error.
func (s *s3Store) openRange(ctx context.Context, key, name string, offset, end int64) (io.ReadCloser, Object, error) {
	var opts minio.GetObjectOptions
	if err := opts.SetRange(offset, end-1); err != nil {
		return nil, Object{}, verdict{fmt.Errorf("%w: %s: %w", graft.ErrInvalid, key, err)}
	}
	body, info, header, err := s.core.GetObject(ctx, s.at.Bucket, name, opts)
	span, size, _ := strings.Cut(header.Get("Content-Range"), "/")
	switch {
	case isPastEnd(err), err == nil && info.Size >= 0 && info.Size < end-offset:
		err = verdict{errShort(key, end)}
	case err != nil, span == "" && offset == 0:
	case span == fmt.Sprintf("bytes %d-%d", offset, end-1):
		info.Size, _ = strconv.ParseInt(size, 10, 64)
	default:
		err = verdict{fmt.Errorf("%w: %s ignores the range of a GET", graft.ErrUnsupported, s.at.Endpoint.Host)}
	}
	return body, Object{Key: key, Size: info.Size, Modified: info.LastModified}, err
}

// Stat asks for the first byte, and for all of an object that has none. The
// answer to a HEAD has no body, and so does not tell a missing key from a missing
// bucket or a proxy's 404, nor why keys were refused.
func (s *s3Store) Stat(ctx context.Context, key string) (Object, error) {
	object, err := s.getRange(ctx, key, 0, 1, slices.Values([][]byte{{0}}))
	if !errors.Is(err, graft.ErrDamaged) {
		return object, err
	}
	err = s.call(ctx, key, func(name string) error {
		body, info, _, err := s.core.GetObject(ctx, s.at.Bucket, name, minio.GetObjectOptions{})
		if err != nil {
			return err
		}
		object = Object{Key: key, Size: info.Size, Modified: info.LastModified}
		return body.Close()
	})
	return object, err
}

func (s *s3Store) Create(ctx context.Context, key string, data []byte) error {
	return s.put(ctx, key, data, true)
}

func (s *s3Store) Put(ctx context.Context, key string, data []byte) error {
	return s.put(ctx, key, data, false)
}

func (s *s3Store) put(ctx context.Context, key string, data []byte, createOnly bool) error {
	// Every object carries checksums of its own.
	opts := minio.PutObjectOptions{DisableContentSha256: true}
	if createOnly {
		opts.SetMatchETagExcept("*")
	}
	return s.call(ctx, key, func(name string) error {
		body := &loan{data: data}
		defer body.end()
		_, err := s.core.PutObject(ctx, s.at.Bucket, name, body, int64(len(data)), "", "", opts)
		if createOnly && refusesCondition(err) {
			return verdict{fmt.Errorf("%w: %s refuses the create-only PUT (If-None-Match), so it cannot order commits",
				graft.ErrUnsupported, s.at.Endpoint.Host)}
		}
		return err
	})
}

func (s *s3Store) Delete(ctx context.Context, key string) error {
	err := s.call(ctx, key, func(name string) error {
		return s.core.RemoveObject(ctx, s.at.Bucket, name, minio.RemoveObjectOptions{})
	})
	if errors.Is(err, ErrNoObject) {
		return nil
	}
	return err
}
