"""The packet level: the nodes' rules on true SNRs, with each packet's fate drawn from the modem's waterfalls."""
