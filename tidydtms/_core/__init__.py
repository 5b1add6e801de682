"""What every stage shares: errors, labels, integer codes and uncertainty."""
