package remote

// Credentials are everything but the URL that is needed to open a remote. A command
// reads them from its environment and passes them to the daemon. The daemon never reads
// credentials from its own environment.
type Credentials struct {
	// Token is for a server.
	Token string `json:"token,omitempty"`

	// The keys and the default region are for a bucket.
	AccessKey    string `json:"access_key,omitempty"`
	SecretKey    string `json:"secret_key,omitempty"`
	SessionToken string `json:"session_token,omitempty"`
	Region       string `json:"region,omitempty"`

	// RootCAs are PEM certificates to trust besides the system's.
	RootCAs string `json:"root_cas,omitempty"`
}

// String keeps secrets out of logs and errors.
func (Credentials) String() string { return "(credentials)" }
