"""What every stage shares: errors, labels, ages, integer codes and uncertainty."""
