"""What a shop does in the background, and the counts that it keeps."""
