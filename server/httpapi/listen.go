package httpapi

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"graft"
	"graft/internal/secretfile"
)

// ErrBeyondLoopback means that other machines could reach the address, and Public is
// not set.
var ErrBeyondLoopback = errors.New("beyond loopback")

// A ListenConfig says where a server listens, and whether with TLS.
type ListenConfig struct {
	Address string
	// Public allows an address that other machines can reach.
	Public bool
	// CertFile and KeyFile are PEM files that turn TLS on.
	CertFile, KeyFile string
}

// Listen starts to listen on the address.
func (d ListenConfig) Listen() (net.Listener, error) {
	address, err := net.ResolveTCPAddr("tcp", d.Address)
	if err != nil {
		return nil, fmt.Errorf("%w: the address to listen on is HOST:PORT: %w", graft.ErrInvalid, err)
	}
	if !d.Public && !address.IP.IsLoopback() {
		return nil, fmt.Errorf("%s is %w", d.Address, ErrBeyondLoopback)
	}
	config, err := d.tlsConfig()
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", address.String())
	if err != nil || config == nil {
		return listener, err
	}
	return tls.NewListener(listener, config), nil
}

func (d ListenConfig) tlsConfig() (*tls.Config, error) {
	if d.CertFile == "" {
		return nil, nil
	}
	chain, err := secretfile.Read(d.CertFile)
	if err != nil {
		return nil, fmt.Errorf("TLS certificate: %w", err)
	}
	key, err := secretfile.Read(d.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("TLS key: %w", err)
	}
	pair, err := tls.X509KeyPair([]byte(chain), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("%w: %s and %s: %w", graft.ErrInvalid, d.CertFile, d.KeyFile, err)
	}
	return &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}, nil
}
